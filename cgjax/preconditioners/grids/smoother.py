"""Chebyshev's iteration on ℓ¹-Jacobi, with more sweeps where the operator is anisotropic.

A. H. Baker, R. D. Falgout, T. V. Kolev and U. M. Yang, Multigrid smoothers for ultraparallel
computing (2011).
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from cgjax.operators.base import total
from cgjax.preconditioners.grids import blocks
from cgjax.preconditioners.grids.stencil import Stencil

_FEWEST, _MOST = 2, 32  # Sweeps. Two save more steps than they cost. More than 32 save no time.
_UNDAMPED = 1 / 4  # n sweeps damp the eigenvalues from this over n up to 1, as suits a Laplacian.
_SWEEPS_PER_ROOT = 0.8  # An anisotropy of r needs about √r sweeps, and these keep the steps level.


def _step_lengths() -> np.ndarray:
    """For 1, 2, 4, … sweeps in turn. In Lebedev and Finogenov's order, rounding does not grow."""
    odd, lengths = np.ones(1), []
    while (n := len(odd)) <= _MOST:
        low = _UNDAMPED / n
        lengths.append(2 / (1 + low + (1 - low) * np.cos(odd * np.pi / (2 * n))))
        odd = np.stack([odd, 4 * n - odd], axis=1).ravel()
    return np.concatenate(lengths)


def step_length(k: Array | int, num_sweeps: Array, like: Array) -> Float[Array, ""]:
    return lax.dynamic_index_in_dim(
        _step_lengths().astype(like.dtype), num_sweeps - 1 + k, keepdims=False
    )


def scaling(A: Stencil) -> Float[Array, "c c ..."]:
    """ℓ¹-Jacobi's S. No eigenvalue of SA is over 1, which makes the cycle positive definite."""
    if A.num_components == 1:
        sizes = A.row_sizes()[None]
        return 1 / jnp.where(sizes > 0, sizes, jnp.inf)
    # The same for UAUᵀ, whose diagonal blocks are I. So components may be in any units, and may be
    # tightly coupled.
    roots = A.grid.with_halo(blocks.inverse_root(A.centre()))
    U = A.grid.window(roots)
    links = (
        blocks.product(blocks.product(U, w), blocks.transposed(A.grid.window(roots, offset)))
        for offset, w in A.links().items()
    )
    sizes = 1 + total(map(lax.abs, links)).sum(1, keepdims=True)
    return blocks.product(blocks.transposed(U), U / sizes)


def num_sweeps(A: Stencil) -> Int[Array, ""]:
    """A power of two, from how much stronger the links are along one axis than along another."""
    sums = blocks.diagonal(A.row_sums())
    links = {offset: blocks.diagonal(w) for offset, w in A.links().items()}
    strengths = [
        lax.abs(total([sums, *(w for offset, w in links.items() if offset[axis])]))
        for axis in range(len(A.grid.shape))
    ]
    most, least = (functools.reduce(pick, strengths) for pick in (lax.max, lax.min))
    wanted = jnp.minimum(_SWEEPS_PER_ROOT * jnp.sqrt(most / least), _MOST)
    mean = jnp.where(most > 0, wanted, 0).mean() / jnp.mean(most > 0, dtype=most.dtype)
    return 1 << jnp.round(jnp.log2(jnp.fmax(mean, _FEWEST))).astype(jnp.int32)
