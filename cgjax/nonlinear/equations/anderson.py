"""Anderson acceleration: the combination of the last few steps that has the least residual.

H. F. Walker and P. Ni, Anderson acceleration for fixed-point iterations (2011). The penalty follows
A. Fu, J. Zhang and S. Boyd, Anderson accelerated Douglas-Rachford splitting (2020).

    g = step(x)    f = g − x    γ = argmin ‖f − ΔF·γ‖² + Σᵢ λᵢγᵢ²    x′ = g − ΔG·γ
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cgjax.core import stacks
from cgjax.core import vectors as vec
from cgjax.core.stacks import Stack
from cgjax.core.vectors import Flag, Scalar, Vector

_GRAM_ERROR = 8  # In ε: rounding in the inner products, which the penalty must outweigh.


class Memory(NamedTuple):
    """The last differences of f and of g, each pair divided by ‖Δf‖."""

    dF: Stack
    dG: Stack
    gram: Float[Array, "m m"]  # of ΔF
    penalty: Float[Array, " m"]  # zero for an empty row
    num_pairs: Int[Array, ""]  # so far, with those that were overwritten


def init(size: int, like: Vector) -> Memory:
    gram = jnp.zeros((size, size), vec.scalar_dtype(like))
    return Memory(stacks.zeros(size, like), stacks.zeros(size, like), gram, gram[0], jnp.int32(0))


def step(
    memory: Memory, f: Vector, df: Vector, dg: Vector, norm: Scalar, size: Scalar, keep: Flag
) -> tuple[Memory, Vector]:
    """Remember a pair, or without `keep` forget all, and give ΔG·γ. Takes ‖f‖ and ‖x‖."""
    m, eps, unit = len(memory.penalty), vec.epsilon(f), vec.reciprocal(norm)
    ff, gg = (vec.dot(u, u) for u in (vec.scale(unit, df), vec.scale(unit, dg)))
    usable = keep & (jnp.sqrt(ff) > eps * size * unit) & (ff + gg < jnp.inf)  # Not mere rounding.
    factor = vec.ratio(unit, jnp.sqrt(ff), usable)
    df, dg = (
        jax.tree.map(lambda u: jnp.where(usable, u, 0), vec.scale(factor, v)) for v in (df, dg)
    )
    slot = memory.num_pairs % m
    dF, dG = stacks.with_row(memory.dF, slot, df), stacks.with_row(memory.dG, slot, dg)

    # Real coefficients suit a complex step too, whether or not it is holomorphic.
    inner = stacks.Geometry(vec.WHOLE, jnp.array(False)).inner
    new, overlaps = jnp.arange(m, dtype=slot.dtype) == slot, inner(dF, df).real
    gram = jnp.where(
        new[None], overlaps[:, None], jnp.where(new[:, None], overlaps[None], memory.gram)
    )
    # Where f barely changes along a step, as in a steady drift, the penalty bounds the leap.
    penalty = vec.ratio(eps * (_GRAM_ERROR * ff + gg), ff, usable)
    penalty = jnp.where(new | ~keep, penalty, memory.penalty)

    used = penalty > 0
    matrix = jnp.where(used[None] & used[:, None], gram, 0) + jnp.diag(jnp.where(used, penalty, 1))
    factors = jax.scipy.linalg.cho_factor(matrix, lower=True)
    gamma = jax.scipy.linalg.cho_solve(factors, jnp.where(used, inner(dF, f).real, 0))
    gamma = jnp.where(jnp.isfinite(gamma), gamma, 0)
    return Memory(dF, dG, gram, penalty, memory.num_pairs + 1), stacks.combined(gamma, dG)
