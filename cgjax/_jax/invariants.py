"""Loop-invariant code motion for an operator: what does not depend on the vector is done once.

`lambda v: kernel(X) @ v` builds its matrix in every call. XLA would lift that out of a loop, but
not out of a branch, and it would repeat it at each place where the operator is used.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Var

from cgjax._jax.closure import Closure
from cgjax._jax.jaxprs import is_plain_jit, with_inputs

# These cost nothing in the kernel that reads them, where a stored result would be a second copy.
_VIEWS = {"broadcast_in_dim", "iota", "reshape", "squeeze", "transpose", "copy", "stop_gradient"}
_VIEWS |= {"device_put", "optimization_barrier", "pvary", "reshard", "sharding_constraint"}
# These cost less than reading their result from memory, unless XLA must store it for a product.
_CHEAP = {"add", "add_any", "sub", "neg", "mul", "div", "square", "integer_pow", "abs", "clamp"}
_CHEAP |= {"min", "max", "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "select_n"}
_CHEAP |= {"convert_element_type", "complex", "conj", "real", "imag"}
_CHEAP |= {"slice", "dynamic_slice", "split", "gather", "rev", "pad", "concatenate", "stack"}
_PRODUCTS = ("dot_general", "conv_general_dilated")
_ROOM = 2**28  # Bytes, beyond what one product holds anyway. An operator in blocks must stay lean.


def hoisted(fun: Callable[[Any], Any], like: Any) -> Callable[[Any], Any]:
    """`fun` without derivatives, traced once for all uses, and with its invariants computed now."""
    whole = jax.jit(lambda v: fun(v))
    closure = Closure(whole, like).inlined(is_plain_jit)
    trace, count = closure.trace, len(closure.consts)
    inputs, eqns, outputs = trace.invars, trace.eqns, trace.outvars
    held, varying, fixed = inputs[:count], set(inputs[count:]), []
    for eqn in eqns:
        if eqn.effects or varying.intersection(_variables(eqn.invars)):
            varying.update(eqn.outvars)
        else:
            fixed.append(eqn)
    kept, rest = _divided(eqns, outputs, varying)
    if not kept:
        return whole
    before = with_inputs(trace, held, eqns=fixed, outvars=kept)
    values = jax.core.eval_jaxpr(before, [], *closure.consts)
    after = with_inputs(trace, [*kept, *inputs], eqns=rest, outvars=outputs)
    remainder = closure.replace(after, [*values, *closure.consts])
    return jax.jit(lambda v: remainder(v) if closure.takes(v) else whole(v))


def _variables(atoms: list) -> list[Var]:
    return [u for u in atoms if isinstance(u, Var)]


def _divided(eqns: list, outputs: list, varying: set) -> tuple[list, list]:
    """The invariants that are worth storing, and the equations that are left for every call."""
    factors = {u for e in eqns if e.primitive.name in _PRODUCTS for u in _variables(e.invars)}
    room = _ROOM + max(
        (_bytes(u) for u in factors - varying if _bytes(u) < float("inf")), default=0
    )
    needed, rest = set(_variables(outputs)), []
    kept: list[Var] = []
    for eqn in reversed(eqns):
        name, results = eqn.primitive.name, [u for u in eqn.outvars if u in needed]
        if not (results or eqn.effects):
            continue
        stored = not factors.isdisjoint(results)
        worthwhile = name not in _VIEWS and (stored or name not in _CHEAP)
        size = sum(map(_bytes, results))
        if worthwhile and not eqn.effects and varying.isdisjoint(results) and size <= room:
            kept, room = kept + results, room - size
            continue
        rest.append(eqn)
        needed.update(_variables(eqn.invars))
        if stored and name in _VIEWS:
            factors.update(_variables(eqn.invars))
    return kept, rest[::-1]


def _bytes(variable: Any) -> float:
    """Infinite, if the size is symbolic."""
    size = getattr(variable.aval, "size", None)
    return size * variable.aval.dtype.itemsize if isinstance(size, int) else float("inf")
