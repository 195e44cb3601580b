"""What a trace says, as a value: traces with equal fingerprints compute the same function.

A fingerprint holds no user's array or function. Where it would have to, there is none.
"""

import dataclasses
import enum
import inspect
import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from cgjax._jax.closure import Closure
from cgjax._jax.jaxprs import all_inputs, alone, is_jaxpr, opened

OURS = "cgjax_"
"""Starts the name of each `jit` of ours whose trace holds nothing of a user's."""
_WITH_RULES = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_DEEPEST_RULE = 4  # Rules that call ever new rules, as polygamma's might, must end somewhere.
_VALUES = (type(None), str, bytes, enum.Enum, np.dtype, frozenset, jax.sharding.Mesh)
_LIBRARIES = ("builtins", "cgjax", "jax", "jaxlib", "ml_dtypes", "numpy")


class Opaque(Exception):
    """Something cannot be shown equal to anything else, or must not be kept."""


@dataclasses.dataclass(frozen=True)
class Fingerprinter:
    """Call it on a jaxpr, or on a static value such as the parameter of an operation."""

    rules: tuple | None = ()
    """The custom derivative rules that we are inside. None leaves all rules out."""
    holds_objects: bool = False
    """Whether a user's array or function is compared as the object that it is, and not refused."""

    def __call__(self, thing: Any) -> Any:
        if isinstance(thing, _VALUES):
            return type(thing), thing
        if isinstance(thing, numbers.Number | np.generic):
            return type(thing), repr(thing)  # As 1 == 1.0 and 0.0 == −0.0.
        if is_jaxpr(thing):
            return self._jaxpr(*opened(thing))
        if isinstance(thing, Mapping):
            return tuple((name, self(item)) for name, item in thing.items())
        if isinstance(thing, tuple | list):
            return type(thing), *map(self, thing)
        if _is_library_code(thing):
            return thing
        if is_from(type(thing), "cgjax", "jax", "jaxlib") and isinstance(thing, Hashable):
            # JAX wraps a user's function in something callable, or something with `debug_info`.
            if not (callable(thing) or hasattr(thing, "debug_info")):
                return type(thing), thing
            if is_from(type(thing), "jax") and getattr(thing, "__dict__", None):
                return type(thing), self(vars(thing))
        return self._object(thing)

    def _object(self, thing: Any) -> Hashable:
        if not self.holds_objects:
            raise Opaque
        return _Identical(thing)

    def _array(self, array: Any) -> Hashable:
        """NumPy's arrays may change in place, so only their bytes can tell."""
        if isinstance(array, jax.Array) or not self.holds_objects:
            return self._object(array)
        return np.asarray(array).tobytes()

    def _jaxpr(self, jaxpr: Any, consts: list) -> Hashable:
        index = {var: k for k, var in enumerate(all_inputs(jaxpr))}

        def atom(u: Any) -> Hashable:
            if not isinstance(u, Literal):
                return index[u]
            return u.aval, self._array(u.val) if np.ndim(u.val) else np.asarray(u.val).tobytes()

        parts = [tuple(var.aval for var in index), tuple(map(self._array, consts))]
        for eqn in jaxpr.eqns:
            operation = eqn.primitive, self._parameters(jaxpr, eqn), repr(eqn.ctx)
            parts.append((*operation, *map(atom, eqn.invars)))
            for var in eqn.outvars:
                index[var] = len(index)
        return *parts, tuple(map(atom, jaxpr.outvars))

    def _parameters(self, jaxpr: Any, eqn: Any) -> Hashable:
        if is_our_jit(eqn):
            return eqn.params["jaxpr"], self({**eqn.params, "jaxpr": None})
        if eqn.primitive.name not in _WITH_RULES:
            return self(eqn.params)
        call = self(eqn.params[_WITH_RULES[eqn.primitive.name]])
        return call if self.rules is None else (call, _rule(jaxpr, eqn, self.rules))


fingerprint = Fingerprinter()


class _Identical:
    """Equal only for the same object, which it keeps alive so that no other takes its `id`."""

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identical) and self.thing is other.thing

    def __hash__(self) -> int:
        return id(self.thing)


def is_our_jit(eqn: Any) -> bool:
    return eqn.primitive.name == "jit" and eqn.params["name"].startswith(OURS)


def is_from(kind: type, *packages: str) -> bool:
    return str(kind.__module__).partition(".")[0] in packages


def _is_library_code(thing: Any) -> bool:
    """Whether it is a module, class or function that cannot read a user's variables."""
    if inspect.ismodule(thing):
        return thing.__name__.startswith("cgjax.")
    if inspect.isfunction(thing) and not thing.__closure__:
        # Not `__module__`, which `functools.wraps` copies onto a user's function.
        return thing.__globals__.get("__name__", "").partition(".")[0] in ("cgjax", "jax")
    return isinstance(thing, type) and is_from(thing, *_LIBRARIES)


def _rule(jaxpr: Any, eqn: Any, outer: tuple) -> Hashable:
    """A custom rule is Python code until it is traced, so trace the operation's derivative."""
    # JAX keeps the trace of a plain `custom_jvp`. It runs any other rule anew, whenever it likes.
    is_plain = eqn.primitive.name == "custom_jvp_call" and not eqn.params["symbolic_zeros"]
    if not is_plain or len(outer) == _DEEPEST_RULE:
        raise Opaque
    operation = alone(jaxpr, eqn)

    def derivative(*args: Any) -> Any:
        def call(varied: dict) -> list:
            return jax.core.eval_jaxpr(
                operation, [], *(varied.get(k, u) for k, u in enumerate(args))
            )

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
    source = opened(eqn.params["call_jaxpr"])[0].debug_info.func_src_info
    outline = source, Fingerprinter(rules=None)(rule.trace)
    if outline in outer:
        return outer.index(outline)
    return Fingerprinter((*outer, outline))(rule.trace)
