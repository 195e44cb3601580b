"""A function as data: its trace, and the arrays that it captured."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax

from cgjax.core import placement


class Closure(eqx.Module):
    """A function traced once, with all the arrays that it holds or closes over as its leaves.

    Derivative rules can then see those arrays, and the Python function never runs again.
    """

    consts: list
    jaxpr: Any = eqx.field(static=True)  # of the consts and then the arguments
    outputs: tuple = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    signature: Any = eqx.field(static=True)

    def __init__(self, fun: Callable, *args: Any) -> None:
        with placement.on_mesh_of((fun, args)):
            # The lambda defeats JAX's trace cache, which would hide changes to captured values.
            closed, shapes = jax.make_jaxpr(lambda *a: fun(*a), return_shape=True)(*args)
        outputs, self.structure = jax.tree.flatten(shapes)
        self.consts, self.outputs = list(closed.consts), tuple(outputs)
        self.jaxpr = with_inputs(closed.jaxpr, [*closed.jaxpr.constvars, *closed.jaxpr.invars])
        self.signature = jax.tree.structure(args)

    @property
    def input_types(self) -> list:
        return [var.aval for var in self.jaxpr.invars[len(self.consts) :]]

    @property
    def inputs(self) -> tuple:
        """The shapes and dtypes of the arguments."""
        shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in self.input_types)
        return self.signature.unflatten(shapes)

    @property
    def output(self) -> Any:
        """The shapes and dtypes of the result."""
        return self.structure.unflatten(self.outputs)

    def takes(self, *args: Any) -> bool:
        """Whether it was traced on arguments of just these types."""
        leaves, structure = jax.tree.flatten(args)
        return structure == self.signature and list(map(jax.typeof, leaves)) == self.input_types

    def replace(self, jaxpr: Any, consts: list | None = None) -> "Closure":
        other = object.__new__(Closure)  # Equinox would hold on to a `copy.copy` for ever.
        vars(other).update(vars(self), jaxpr=jaxpr)
        vars(other).update({} if consts is None else {"consts": consts})
        return other

    def __call__(self, *args: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, [], *self.consts, *jax.tree.leaves(args))
        return self.structure.unflatten(leaves)


def with_inputs(jaxpr: Any, inputs: Sequence, **changes: Any) -> Any:
    """`jaxpr` as a function of these variables, holding no values of its own."""
    unnamed = jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(constvars=[], invars=list(inputs), debug_info=unnamed, **changes)


def is_plain_jit(eqn: Any) -> bool:
    """Whether this equation is a `jit` that does nothing but call its function."""
    if eqn.primitive.name != "jit":
        return False
    placed = (*eqn.params["in_shardings"], *eqn.params["out_shardings"])
    return not any(isinstance(u, jax.sharding.Sharding) for u in placed)
