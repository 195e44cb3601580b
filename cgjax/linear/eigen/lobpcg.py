"""LOBPCG for the largest eigenvalues: CG on the Rayleigh quotient, for a block of vectors X.

A. V. Knyazev, Toward the optimal preconditioned eigensolver (2001). The basis is kept orthonormal,
as in U. Hetmaniuk and R. Lehoucq, Basis selection in LOBPCG (2006).

    R = AX − ΘX    W = MR    X′ = the best Ritz vectors in span(X, P, W)    P′ = X′ − X
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cgjax.core import stacks
from cgjax.core import vectors as vec
from cgjax.core.stacks import Geometry, Stack
from cgjax.core.vectors import LinearMap
from cgjax.linear.subspace import orthonormaliser, rayleigh_ritz


class State(NamedTuple):
    S: Stack  # the rows of X, and then those of P
    AS: Stack  # by recurrence
    values: Float[Array, " b"]  # falling
    R: Stack
    norms: Float[Array, " b"]  # of R

    @property
    def X(self) -> Stack:
        return stacks.sliced(self.S, slice(len(self.values)))


def init(guesses: Stack) -> State:
    """An empty basis. Its first step takes the guesses in the place of W."""
    none, zero = vec.zeros_like(guesses), jnp.zeros_like(norms := stacks.norms(guesses))
    return State(S := stacks.joined(none, none), S, zero, guesses, norms)


def step(A: LinearMap, M: LinearMap | None, state: State, geometry: Geometry) -> State:
    """A and M map stacks."""
    size, W = len(state.values), _in_range(state.R, state.norms)
    if M is not None:
        W = _in_range(W := M(W), stacks.norms(W))

    # The product comes last, so that it is exact however much has cancelled in W.
    W = geometry.outside(state.S, W)
    W = stacks.combined(orthonormaliser(geometry.inner(W, W), keep_all=True), W)
    W = geometry.outside(state.S, W)
    S, AS = stacks.joined(state.S, W), stacks.joined(state.AS, A(W))

    gram = geometry.inner(S, S)
    values, ritz, _ = rayleigh_ritz(gram, geometry.inner(S, AS))
    values, best, others = values[::-1][:size], ritz[::-1][:size], ritz[::-1][size:]
    # P spans what the old X has of the other Ritz vectors, and so is orthogonal to the new X.
    overlaps = stacks.combined(others.conj(), gram[:size].T)
    directions = stacks.combined(jnp.linalg.qr(overlaps)[0].T, others)
    S, AS = stacks.combined(jnp.concatenate([best, directions]), (S, AS))
    return with_residuals(S, AS, values)


def with_residuals(S: Stack, AS: Stack, values: Float[Array, " b"]) -> State:
    X, AX = stacks.sliced((S, AS), slice(len(values)))
    R = vec.sub(AX, stacks.scaled(values, X))
    return State(S, AS, values, R, stacks.norms(R))


def _in_range(rows: Stack, norms: Array) -> Stack:
    return stacks.scaled(vec.reciprocal(norms), rows)
