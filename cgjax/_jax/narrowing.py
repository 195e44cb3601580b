"""A function that was written for float64, run in float32.

Calling it on a float32 vector would not do: its own float64 arrays would widen every result again.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Var

from cgjax._jax.closure import Closure
from cgjax._jax.jaxprs import all_inputs, alone, is_plain_jit, opened

T = TypeVar("T")

_SINGLE = {
    np.dtype(np.float64): np.dtype(np.float32),
    np.dtype(np.complex128): np.dtype(np.complex64),
}
# These mean the same in any precision. Any other operation runs as it was traced, in float64.
_ANY_PRECISION = {"add", "add_any", "sub", "neg", "mul", "div", "square", "integer_pow", "abs"}
_ANY_PRECISION |= {"select_n", "convert_element_type", "complex", "conj", "real", "imag", "copy"}
_ANY_PRECISION |= {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "pad", "tile"}
_ANY_PRECISION |= {"slice", "dynamic_slice", "dynamic_update_slice", "split", "concatenate"}
_ANY_PRECISION |= {"stack", "unstack", "gather", "reduce_sum", "cumsum", "fft", "stop_gradient"}
_ANY_PRECISION |= {"dot_general", "conv_general_dilated", "optimization_barrier"}


def narrowed(tree: T) -> T:
    def narrow(x: Any) -> Any:
        dtype = getattr(x, "dtype", None) or np.result_type(x)
        return lax.convert_element_type(x, _SINGLE[dtype]) if dtype in _SINGLE else x

    return jax.tree.map(narrow, tree)


def in_single_precision(fun: Callable[[T], T], like: T) -> Callable[[T], T]:
    """`fun` for narrowed vectors. The arrays that it holds are narrowed now, and once."""
    closure = Closure(fun, like).inlined(is_plain_jit)
    held = list(zip(closure.consts, narrowed(closure.consts), strict=True))

    @jax.jit
    def call(v: T) -> T:
        results = _evaluate(closure.trace, held + [(None, u) for u in jax.tree.leaves(v)])
        return closure.structure.unflatten(results)

    return call


def _evaluate(jaxpr: Any, inputs: list[tuple]) -> list:
    """Each value is a pair: as it was traced, if that is at hand; and narrowed."""
    values = dict(zip(all_inputs(jaxpr), inputs, strict=True))

    def read(u: Any) -> tuple:
        if isinstance(u, Var):
            return values[u]
        return (wide := jnp.asarray(u.val, u.aval.dtype)), narrowed(wide)

    for eqn in jaxpr.eqns:
        pairs, name = list(map(read, eqn.invars)), eqn.primitive.name
        narrow = [pair[1] for pair in pairs]
        if name in _ANY_PRECISION:
            params = {
                k: _SINGLE.get(p, p) if isinstance(p, np.dtype) else p
                for k, p in eqn.params.items()
            }
            out = eqn.primitive.bind(*narrow, **params)
            results = [(None, u) for u in (out if eqn.primitive.multiple_results else [out])]
        elif name == "cond" and not eqn.effects:  # As round the product of a sparse matrix.
            branches = [functools.partial(_branch, b, pairs[1:]) for b in eqn.params["branches"]]
            results = [(None, u) for u in lax.switch(narrow[0], branches)]
        else:
            wide = map(_widened, pairs, eqn.invars)
            results = [(u, narrowed(u)) for u in jax.core.eval_jaxpr(alone(jaxpr, eqn), [], *wide)]
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(u)[1] for u in jaxpr.outvars]


def _branch(closed: Any, inputs: list[tuple]) -> list:
    jaxpr, consts = opened(closed)
    return _evaluate(jaxpr, [(u, narrowed(u)) for u in consts] + inputs)


def _widened(pair: tuple, variable: Any) -> Any:
    (wide, narrow), dtype = pair, getattr(variable.aval, "dtype", None)
    return wide if wide is not None else narrow.astype(dtype) if dtype in _SINGLE else narrow
