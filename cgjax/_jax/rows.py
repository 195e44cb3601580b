"""Single rows of a Jacobian, each for the price of one sample and not of the whole batch.

A residual usually applies one model to many samples. Entry i of its output then needs only slice i
of each array on the way. This follows that axis back through the trace. Where it meets an operation
that has no rule here, or that mixes the samples, it computes the whole array and slices that. So
the rows are always exact, and `work` tells whether they are cheap.
"""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Var
from jaxtyping import Array, Int

from cgjax._jax import shards
from cgjax._jax.closure import Closure
from cgjax._jax.jaxprs import alone, is_jaxpr, is_plain_call, opened

_ENTRYWISE = {"add", "add_any", "sub", "neg", "mul", "div", "select_n", "convert_element_type"}
_ENTRYWISE |= {"copy", "real", "imag", "conj", "complex"}


class _Slice(NamedTuple):
    """Of length 1. Its index may be out of range, if its value will be thrown away."""

    axis: int
    at: Int[Array, ""]


def take(linear: Closure, index: Int[Array, " k"]) -> Array:
    """These rows of a linear function between flat arrays."""
    return jax.vmap(functools.partial(_row, linear))(index)


def work_of_one(linear: Closure) -> float:
    """What a row costs. Infinite, if JAX cannot transpose the function."""
    try:
        return work(Closure(functools.partial(_row, linear), jnp.int32(0)).trace)
    except (NotImplementedError, ValueError):  # A callback, or a `while_loop`.
        return math.inf


def _row(linear: Closure, index: Int[Array, ""]) -> Array:
    transposed = jax.linear_transpose(lambda v: _entry(linear, v, index), *linear.zeros())
    return transposed(shards.varying_like(jnp.ones((), linear.output.dtype), linear.output))[0]


def _entry(linear: Closure, v: Array, index: Int[Array, ""]) -> Array:
    """`linear(v)[index]`, computing as little else as it can."""
    linear = linear.inlined(is_plain_call)
    trace, result = linear.trace, _Slice(0, index)
    values = {(u, None): x for u, x in zip(trace.invars, [*linear.consts, v], strict=True)}

    def name(atom: Any, part: _Slice | None) -> tuple:
        return atom, part and (part.axis, id(part.at))

    def read(atom: Any, part: _Slice | None) -> Array:
        if isinstance(atom, Var) and name(atom, part) in values:
            return values[name(atom, part)]
        is_literal = not isinstance(atom, Var)
        whole = jnp.asarray(atom.val, atom.aval.dtype) if is_literal else values[atom, None]
        return whole if part is None else lax.dynamic_slice_in_dim(whole, part.at, 1, part.axis)

    needs: dict[Any, dict] = collections.defaultdict(dict)
    tasks: list[tuple[list, Callable, list]] = []

    def plan(results: list, compute: Callable, atoms: list, parts: list) -> None:
        tasks.append((results, compute, operands := list(zip(atoms, parts, strict=True))))
        for atom, part in operands:
            if isinstance(atom, Var):
                needs[atom][name(atom, part)] = part

    plan([], lambda _: [], trace.outvars, [result])
    for eqn in reversed(trace.eqns):
        wanted = [(out, part) for out in eqn.outvars for part in needs[out].values()]
        rules = [part and _rule(eqn, out, part) for out, part in wanted]
        if not all(rules):
            whole = functools.partial(jax.core.eval_jaxpr, alone(trace, eqn), [])
            plan([(u, None) for u in eqn.outvars], whole, eqn.invars, [None] * len(eqn.invars))
            continue
        for (out, part), (parts, compute) in zip(wanted, rules, strict=True):
            plan([name(out, part)], lambda *ops, f=compute: [f(*ops)], eqn.invars, parts)
    for results, compute, operands in reversed(tasks):
        values.update(zip(results, compute(*(read(*u) for u in operands)), strict=True))
    return read(trace.outvars[0], result)[0]


def _rule(eqn: Any, out: Any, part: _Slice) -> Any:
    """The slices of the operands that give this slice of `out`, and how; or None."""
    kind, p, axis, shape = eqn.primitive.name, eqn.params, part.axis, out.aval.shape
    shapes = [u.aval.shape for u in eqn.invars]

    def along(*axes: int | None, **changes: Any) -> tuple[list, Callable]:
        parts = [None if a is None else _Slice(a, part.at) for a in axes]
        parts += [None] * (len(shapes) - len(axes))
        return parts, lambda *ops: eqn.primitive.bind(*ops, **{**p, **changes})

    def others(operand: int, *removed: Any) -> list[int]:
        return [a for a in range(len(shapes[operand])) if not any(a in r for r in removed)]

    if kind in _ENTRYWISE:
        return along(*(axis if s and s[axis] == shape[axis] else None for s in shapes))
    if kind == "transpose":
        return along(p["permutation"][axis])
    if kind in ("reduce_sum", "squeeze"):
        return along(others(0, p.get("axes", p.get("dimensions")))[axis])
    if kind == "broadcast_in_dim":
        kept = {b: a for a, b in enumerate(p["broadcast_dimensions"]) if shapes[0][a] == shape[b]}
        return along(kept.get(axis), shape=_one(shape, axis))
    if kind == "dot_general":
        summed, batch = p["dimension_numbers"]
        left, right = (others(k, summed[k], batch[k]) for k in (0, 1))
        pairs = [*zip(*batch, strict=True), *((a, None) for a in left), *((None, a) for a in right)]
        return along(*pairs[axis])
    if kind == "conv_general_dilated" and p["batch_group_count"] == 1:
        numbers = p["dimension_numbers"]
        return along(numbers.lhs_spec[0]) if axis == numbers.out_spec[0] else None
    if kind == "reshape" and p["dimensions"] is None:
        return _reshaped(shapes[0], shape, part)
    if kind == "concatenate":
        joined = axis == p["dimension"]
        return _joined([s[axis] for s in shapes], part) if joined else along(*[axis] * len(shapes))
    if kind == "stack" and axis != p["axis"]:
        return along(*[axis - (axis > p["axis"])] * len(shapes))
    if kind == "unstack" or (kind == "split" and axis != p["axis"]):
        parts, split = along(axis + (kind == "unstack" and axis >= p["axis"]))
        return parts, lambda u: split(u)[eqn.outvars.index(out)]
    if kind == "slice" and shapes[0][axis] == shape[axis]:
        return along(axis, limit_indices=_one(p["limit_indices"], axis))
    if kind == "pad" and not any(p["padding_config"][axis]):
        return along(axis)
    if kind == "gather" and not (numbers := p["dimension_numbers"]).operand_batching_dims:
        if axis not in numbers.offset_dims:  # A look-up in a table, as for an embedding.
            return along(None, axis - sum(a < axis for a in numbers.offset_dims))
        source = others(0, numbers.collapsed_slice_dims)[numbers.offset_dims.index(axis)]
        if source not in numbers.start_index_map and shapes[0][source] == shape[axis]:
            return along(source, slice_sizes=_one(p["slice_sizes"], source))
    return None


def _one(shape: tuple, axis: int) -> tuple:
    return (*shape[:axis], 1, *shape[axis + 1 :])


def _reshaped(old: tuple, new: tuple, part: _Slice) -> Any:
    """If the axis merges several, the longest of those is taken to be that of the samples."""
    before, through = math.prod(new[: part.axis]), math.prod(new[: part.axis + 1])
    sizes = [math.prod(old[:k]) for k in range(len(old) + 1)]
    if before == through or before not in sizes or through not in sizes:
        return None
    merged = range(sizes.index(before), sizes.index(through))
    longest = max(merged, key=lambda a: old[a])
    at = {a: part.at // (through // sizes[a + 1]) % old[a] for a in merged}

    def compute(u: Array) -> Array:
        for a in merged:
            u = u if u.shape[a] == 1 else lax.dynamic_slice_in_dim(u, at[a], 1, a)
        return u.reshape(_one(new, part.axis))

    return [_Slice(longest, part.at if old[longest] == new[part.axis] else at[longest])], compute


def _joined(lengths: list[int], part: _Slice) -> Any:
    if 0 in lengths:
        return None
    starts = np.cumsum([0, *lengths[:-1]]).tolist()

    def compute(chosen: Array, *pieces: Array) -> Array:
        for start, piece in zip(starts[1:], pieces, strict=True):
            chosen = jnp.where(part.at >= start, piece, chosen)
        return chosen

    return [_Slice(part.axis, part.at - start) for start in starts], compute


def work(trace: Any) -> int:
    """About how many operations on numbers it takes. A `while_loop` counts as one step."""

    def of(eqn: Any) -> int:
        if inner := list(filter(is_jaxpr, jax.tree.leaves(eqn.params))):
            return eqn.params.get("length", 1) * sum(work(opened(u)[0]) for u in inner)
        size = sum(getattr(u.aval, "size", 0) for u in eqn.outvars)
        if eqn.primitive.name == "dot_general":
            summed = eqn.params["dimension_numbers"][0][0]
            return size * math.prod(eqn.invars[0].aval.shape[a] for a in summed)
        if eqn.primitive.name == "conv_general_dilated":
            kernel, axes = eqn.invars[1].aval, eqn.params["dimension_numbers"].rhs_spec
            return size * kernel.size // kernel.shape[axes[0]]
        return size

    return sum(map(of, trace.eqns))
