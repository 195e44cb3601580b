"""A function as data: its trace, and the arrays that it captured."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from cgjax._jax import placement
from cgjax._jax.jaxprs import all_inputs, inline, opened, with_inputs


class Closure(eqx.Module):
    """A function traced once, with all the arrays that it holds or closes over as its leaves.

    Derivative rules can then see those arrays, and the Python function never runs again.
    """

    consts: list
    trace: Any = eqx.field(static=True)  # a jaxpr of the consts and then the arguments
    outputs: tuple = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    signature: Any = eqx.field(static=True)

    def __init__(self, fun: Callable, *args: Any) -> None:
        with placement.on_mesh_of((fun, args)):
            # The lambda defeats JAX's trace cache, which would hide changes to captured values.
            closed, shapes = jax.make_jaxpr(lambda *a: fun(*a), return_shape=True)(*args)
        outputs, self.structure = jax.tree.flatten(shapes)
        jaxpr, self.consts = opened(closed)
        self.trace, self.outputs = with_inputs(jaxpr, all_inputs(jaxpr)), tuple(outputs)
        self.signature = jax.tree.structure(args)

    @property
    def input_types(self) -> list:
        return [var.aval for var in self.trace.invars[len(self.consts) :]]

    @property
    def inputs(self) -> tuple:
        """The shapes and dtypes of the arguments."""
        shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in self.input_types)
        return self.signature.unflatten(shapes)

    def zeros(self) -> tuple:
        """Arguments of just the types that it was traced on, with their sharding."""
        return self.signature.unflatten(map(placement.zeros_of, self.input_types))

    @property
    def output(self) -> Any:
        """The shapes and dtypes of the result."""
        return self.structure.unflatten(self.outputs)

    def takes(self, *args: Any) -> bool:
        """Whether it was traced on arguments of just these types."""
        leaves, structure = jax.tree.flatten(args)
        return structure == self.signature and list(map(jax.typeof, leaves)) == self.input_types

    def replace(self, trace: Any, consts: list) -> "Closure":
        other = object.__new__(Closure)  # Equinox would hold on to a `copy.copy` for ever.
        vars(other).update(vars(self), trace=trace, consts=consts)
        return other

    def inlined(self, wanted: Callable[[Any], bool]) -> "Closure":
        """The same function without the `wanted` jits, whose arrays become leaves too."""
        if not any(map(wanted, self.trace.eqns)):
            return self
        trace, captured = inline(self.trace, wanted)
        return self.replace(trace, [*captured, *self.consts])

    def __call__(self, *args: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.trace, [], *self.consts, *jax.tree.leaves(args))
        return self.structure.unflatten(leaves)
