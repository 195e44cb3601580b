"""What a trace says, as a value: traces with equal fingerprints compute the same function.

A fingerprint holds no user's array or function. Where it would have to, there is none.
"""

import enum
import functools
import inspect
import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from cgjax.core.closure import Closure, is_plain_jit, with_inputs

OURS = "cgjax_"
"""Starts the name of each `jit` of ours whose trace holds nothing of a user's."""
_WITH_RULES = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_DEEPEST_RULE = 4  # Rules that call ever new rules, as polygamma's might, must end somewhere.
_MOST_SCALARS = 64  # Each is one more argument. So many are an unrolled loop, and no parameters.
_VALUES = (type(None), str, bytes, enum.Enum, np.dtype, type, frozenset, jax.sharding.Mesh)


class Opaque(Exception):
    """Something cannot be shown equal to anything else, or must not be kept."""


def fingerprint(jaxpr: Any, rules: tuple | None = ()) -> Hashable:
    """`rules` are the custom derivative rules that we are inside. None leaves all rules out."""
    if getattr(jaxpr, "consts", None):
        raise Opaque
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    index = {var: k for k, var in enumerate(inputs)}

    def atom(u: Any) -> Hashable:
        if not isinstance(u, Literal):
            return index[u]
        if np.ndim(u.val):
            raise Opaque
        return u.aval, np.asarray(u.val).tobytes()

    parts = [tuple(var.aval for var in inputs)]
    for eqn in jaxpr.eqns:
        operation = eqn.primitive, _parameters(jaxpr, eqn, rules), repr(eqn.ctx)
        parts.append((*operation, *map(atom, eqn.invars)))
        for var in eqn.outvars:
            index[var] = len(index)
    return *parts, tuple(map(atom, jaxpr.outvars))


def _parameters(jaxpr: Any, eqn: Any, rules: tuple | None) -> Hashable:
    if _is_our_jit(eqn):
        return eqn.params["jaxpr"], value({**eqn.params, "jaxpr": None})
    if eqn.primitive.name not in _WITH_RULES:
        return value(eqn.params, rules)
    call = fingerprint(eqn.params[_WITH_RULES[eqn.primitive.name]], rules)
    return call if rules is None else (call, _rule(jaxpr, eqn, rules))


def _is_our_jit(eqn: Any) -> bool:
    return eqn.primitive.name == "jit" and eqn.params["name"].startswith(OURS)


def value(thing: Any, rules: tuple | None = ()) -> Any:
    """The fingerprint of a static value, such as the parameter of an operation."""
    if isinstance(thing, _VALUES):
        return type(thing), thing
    if isinstance(thing, numbers.Number | np.generic):
        return type(thing), repr(thing)  # As 1 == 1.0 and 0.0 == −0.0.
    if isinstance(thing, Jaxpr | ClosedJaxpr):
        return fingerprint(thing, rules)
    if isinstance(thing, Mapping):
        return tuple((name, value(item, rules)) for name, item in thing.items())
    if isinstance(thing, tuple | list):
        return type(thing), *(value(item, rules) for item in thing)
    if inspect.ismodule(thing) and thing.__name__.startswith("cgjax."):
        return thing
    if inspect.isfunction(thing) and not thing.__closure__ and is_from(thing, "cgjax", "jax"):
        return thing
    if is_from(type(thing), "cgjax", "jax", "jaxlib") and isinstance(thing, Hashable):
        # JAX wraps a user's function in something callable, or something with `debug_info`.
        if not (callable(thing) or hasattr(thing, "debug_info")):
            return type(thing), thing
        if is_from(type(thing), "jax") and getattr(thing, "__dict__", None):
            return type(thing), value(vars(thing), rules)
    raise Opaque


def is_from(definition: Any, *packages: str) -> bool:
    return str(getattr(definition, "__module__", None)).partition(".")[0] in packages


def _rule(jaxpr: Any, eqn: Any, outer: tuple) -> Hashable:
    """A custom rule is Python code until it is traced, so differentiate the operation and look."""
    # JAX keeps the trace of a plain `custom_jvp`. It runs any other rule anew, whenever it likes.
    is_plain = eqn.primitive.name == "custom_jvp_call" and not eqn.params["symbolic_zeros"]
    if not is_plain or len(outer) == _DEEPEST_RULE:
        raise Opaque

    def derivative(*args: Any) -> Any:
        def call(varied: dict) -> list:
            return _apply(jaxpr, eqn, [varied.get(k, u) for k, u in enumerate(args)])

        varied = {
            k: u
            for k, u in enumerate(args)
            if k >= eqn.params["num_consts"] and jnp.issubdtype(u.dtype, jnp.inexact)
        }
        return jax.jvp(call, (varied,), (jax.tree.map(jnp.copy, varied),))

    try:
        rule = Closure(derivative, *(u.aval for u in eqn.invars))
    except Exception as error:  # The rule may refuse, or close over a tracer.
        raise Opaque from error
    if rule.consts:
        raise Opaque
    # Most rules call their own function, which ends the recursion.
    outline = eqn.params["call_jaxpr"].jaxpr.debug_info.func_src_info, fingerprint(rule.jaxpr, None)
    return outer.index(outline) if outline in outer else fingerprint(rule.jaxpr, (*outer, outline))


def _apply(jaxpr: Any, eqn: Any, args: list) -> list:
    inputs = [Var(u.aval) for u in eqn.invars]
    alone = {"eqns": [eqn.replace(invars=inputs)], "outvars": eqn.outvars}
    return jax.core.eval_jaxpr(with_inputs(jaxpr, inputs, **alone), [], *args)


def generalised(closure: Closure) -> Closure:
    """The same function, with more of its values among its leaves and fewer in its trace."""
    if any(map(_hides_arrays, closure.jaxpr.eqns)):
        inlined = Closure(
            functools.partial(_inline, closure.jaxpr), *(u.aval for u in closure.jaxpr.invars)
        )
        closure = closure.replace(inlined.jaxpr, [*inlined.consts, *closure.consts])
    lifted: dict[Var, np.ndarray] = {}

    def lift(u: Any) -> Any:
        if isinstance(u, Var) or not jnp.issubdtype(u.aval.dtype, jnp.inexact):
            return u
        # JAX and XLA both make use of knowing a zero.
        if not (array := np.asarray(u.val, u.aval.dtype)).any():
            return u
        lifted[var := Var(u.aval)] = array
        return var

    # XLA turns a known power into products, which is many times quicker.
    eqns = [
        eqn if eqn.primitive.name == "pow" else eqn.replace(invars=list(map(lift, eqn.invars)))
        for eqn in closure.jaxpr.eqns
    ]
    if not 0 < len(lifted) <= _MOST_SCALARS:
        return closure
    jaxpr = with_inputs(closure.jaxpr, [*lifted, *closure.jaxpr.invars], eqns=eqns)
    return closure.replace(jaxpr, [*lifted.values(), *closure.consts])


def _hides_arrays(eqn: Any) -> bool:
    """Whether this is a `jit` that closes over arrays, and does nothing but call its function."""
    if not is_plain_jit(eqn) or _is_our_jit(eqn):
        return False
    inner = eqn.params["jaxpr"]
    return bool(inner.consts) or any(map(_hides_arrays, inner.eqns))


def _inline(jaxpr: Any, *args: Any) -> list:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], args, strict=True))

    def read(atoms: list) -> list:
        return [u.val if isinstance(u, Literal) else values[u] for u in atoms]

    for eqn in jaxpr.eqns:
        if _hides_arrays(eqn):
            inner = eqn.params["jaxpr"]
            outputs = _inline(inner.jaxpr, *inner.consts, *read(eqn.invars))
        else:
            outputs = _apply(jaxpr, eqn, read(eqn.invars))
        values.update(zip(eqn.outvars, outputs, strict=True))
    return read(jaxpr.outvars)
