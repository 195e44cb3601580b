"""Compile once for a computation, not once for a call.

An entry point traces the user's functions to `Closure`s, which takes milliseconds and shows every
value that they use. Their fingerprints then find the compiled program.
"""

import collections
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from cgjax._jax import placement, shards
from cgjax._jax.closure import Closure
from cgjax._jax.fingerprint import OURS, Fingerprinter, Opaque, fingerprint, is_from
from cgjax._jax.lifting import lifted
from cgjax._jax.transforms import is_traced, without_wraparound

T = TypeVar("T")

_CAPACITY = 64  # A program takes some hundreds of memory maps, and Linux allows 65,530.
_programs: collections.OrderedDict[Hashable, Callable] = collections.OrderedDict()
_traces: collections.OrderedDict[Hashable, Callable] = collections.OrderedDict()
_lock = threading.Lock()


def compiled(fun: Callable[..., T], *args: Any) -> T:
    """`fun(*args)` under `jit`, with every leaf that is not an array held static.

    If the arguments hold a user's function or object that is not yet traced, the whole call is
    traced each time. If even that has no fingerprint, it is compiled each time, and not kept.
    """
    leaves, structure = jax.tree.flatten(args, _is_closure)
    leaves = [
        without_wraparound(u) if isinstance(u, np.ndarray | np.generic) else u for u in leaves
    ]
    leaves = [lifted(u) if _is_closure(u) else u for u in leaves]
    try:
        _check_containers(structure, leaves)
        return _call_kept(fun, structure, leaves)
    except Opaque:
        pass
    arrays, call = _separated(fun, structure, leaves)
    if not is_eager():
        return jax.jit(call)(arrays)
    whole = Closure(call, arrays)
    try:
        # With no tracer about, nothing will differentiate or batch this again.
        rules = () if is_traced((whole, arrays)) else None
        leaves, structure = jax.tree.flatten((whole, arrays), _is_closure)
        return _call_kept(Closure.__call__, structure, leaves, rules)
    except Opaque:
        return jax.jit(lambda *a: a[0](a[1]))(whole, arrays)


def traced_once(fun: Callable[..., T], *args: Any) -> T:
    """`fun(*args)` within a larger program. Equal calls share a trace, and displace no program."""
    leaves, structure = jax.tree.flatten(args, _is_closure)
    try:
        _check_containers(structure, leaves)
        return _call_kept(fun, structure, leaves, kept=_traces)
    except Opaque:
        return fun(*args)


def _call_kept(
    fun: Callable, structure: Any, leaves: list, rules: tuple | None = (), kept: Any = _programs
) -> Any:
    def describe(leaf: Any) -> Hashable:
        if not _is_closure(leaf):
            return jax.typeof(leaf) if eqx.is_array(leaf) else fingerprint(leaf)
        if not all(map(eqx.is_array, leaf.consts)):
            raise Opaque
        return Fingerprinter(rules)(leaf.trace), leaf.structure, leaf.signature

    key = (fun, structure, rules, *map(describe, leaves))
    arrays, call = _separated(fun, structure, leaves)
    with _lock:
        if (program := kept.pop(key, None)) is None:
            call.__name__ = OURS + fun.__name__.strip("_")
            program = jax.jit(call)
        kept[key] = program
        while len(kept) > _CAPACITY:
            kept.popitem(last=False)
    return program(arrays)


def _separated(fun: Callable, structure: Any, leaves: list) -> tuple[list, Callable]:
    """The arrays, and a function of them that holds none."""
    parts, outer = jax.tree.flatten(leaves)
    others = [None if eqx.is_array(u) else u for u in parts]

    def call(arrays: list) -> Any:
        parts = (other if u is None else u for u, other in zip(arrays, others, strict=True))
        with placement.on_mesh_of(arrays):
            return fun(*structure.unflatten(jax.tree.unflatten(outer, parts)))

    return [u if eqx.is_array(u) else None for u in parts], call


def _is_closure(node: Any) -> bool:
    return isinstance(node, Closure)


def _user_types(structure: Any) -> Iterator[type]:
    if data := structure.node_data():
        if not is_from(data[0], "builtins", "collections", "cgjax"):
            yield data[0]
        for child in structure.children():
            yield from _user_types(child)


def _check_containers(structure: Any, leaves: list) -> None:
    """A user's class has code that may read anything, unless it only holds a vector's leaves."""
    if types := set(_user_types(structure)):
        vectors = (_user_types(u.signature) for u in leaves if _is_closure(u))
        if types.difference(*vectors):
            raise Opaque


def holds_user_code(tree: Any) -> bool:
    """Whether `tree` holds a user's code, which only a trace can show to be unchanged."""
    leaves, structure = jax.tree.flatten(tree, _is_closure)
    try:
        _check_containers(structure, leaves)
        fingerprint([u for u in leaves if not (_is_closure(u) or eqx.is_array(u))])
    except Opaque:
        return True
    return False


def is_eager() -> bool:
    """Whether operations run at once, as they do under `grad` and `vmap` but not under `jit`."""
    return not (shards.in_shard_map() or is_traced(jax.device_put(False)))


def on_device(tree: T) -> T:
    """With NumPy leaves as `jit` would hand them on, so that tracers can index them."""

    def convert(leaf: Any) -> Any:
        is_numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSUMm"
        return jax.device_put(without_wraparound(leaf)) if is_numeric else leaf

    return jax.tree.map(convert, tree)
