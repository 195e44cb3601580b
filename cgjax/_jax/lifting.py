"""Lifting values out of a trace and into its leaves, so that one program serves for all values."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Var

from cgjax._jax.closure import Closure
from cgjax._jax.fingerprint import Fingerprinter, is_our_jit
from cgjax._jax.jaxprs import is_plain_jit, opened, with_inputs

_MOST_SCALARS = 64  # Each is one more argument. So many are an unrolled loop, and no parameters.


def lifted(closure: Closure) -> Closure:
    """The same function, with its floats and the arrays inside its `jit`s among its leaves."""
    closure = closure.inlined(_hides_arrays)
    scalars: dict[Var, np.ndarray] = {}

    def lift(u: Any) -> Any:
        if isinstance(u, Var) or not jnp.issubdtype(u.aval.dtype, jnp.inexact):
            return u
        # JAX and XLA both make use of knowing a zero.
        if not (array := np.asarray(u.val, u.aval.dtype)).any():
            return u
        scalars[var := Var(u.aval)] = array
        return var

    # XLA turns a known power into products, which is many times quicker.
    eqns = [
        eqn if eqn.primitive.name == "pow" else eqn.replace(invars=list(map(lift, eqn.invars)))
        for eqn in closure.trace.eqns
    ]
    if not 0 < len(scalars) <= _MOST_SCALARS:
        return closure
    trace = with_inputs(closure.trace, [*scalars, *closure.trace.invars], eqns=eqns)
    return closure.replace(trace, [*scalars.values(), *closure.consts])


def _hides_arrays(eqn: Any) -> bool:
    """Whether this is a `jit` that closes over arrays, and does nothing but call its function."""
    if not is_plain_jit(eqn) or is_our_jit(eqn):
        return False
    inner, consts = opened(eqn.params["jaxpr"])
    return bool(consts) or any(map(_hides_arrays, inner.eqns))


@dataclasses.dataclass(frozen=True)
class _Trace:
    key: Hashable  # of all that `closure` holds
    closure: Closure = dataclasses.field(compare=False)


class ComparableClosure(eqx.Module):
    """A `Closure` whose pytree structure is equal for two traces of the same computation.

    So it can be replaced in a loop's carry, or given to another library's `jit`. Its derivative
    rules are not compared: it is for a state that is never differentiated.
    """

    consts: list
    trace: _Trace = eqx.field(static=True)

    def __init__(self, fun: Callable, *args: Any) -> None:
        closure = Closure(fun, *args).inlined(_hides_arrays)
        key = Fingerprinter(rules=None, holds_objects=True)(closure.trace)
        bare = closure.replace(closure.trace, [])
        self.consts = closure.consts
        self.trace = _Trace((key, closure.signature, closure.structure), bare)

    @property
    def inputs(self) -> tuple:
        return self._closure.inputs

    @property
    def _closure(self) -> Closure:
        bare = self.trace.closure
        return bare.replace(bare.trace, self.consts)

    def __call__(self, *args: Any) -> Any:
        return self._closure(*args)
