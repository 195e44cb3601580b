"""Repeated eigenvalues, and which derivatives they leave defined.

Any rotation of a cluster's vectors is as good an answer. Reverse mode sees what a function does
with them, and fails if a rotation would change it. Forward mode cannot see that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from cgjax._jax.transposition import linear_solve
from cgjax.core import stacks
from cgjax.core import vectors as vec
from cgjax.core.failure import enforce
from cgjax.core.result import BULKY, Result
from cgjax.core.stacks import Stack
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, Scalar
from cgjax.linear.controls import Settings, default_rtol


class Clusters(NamedTuple):
    label: Int[Array, " k"]  # rising, and equal for values that cannot be told apart
    cut: Bool[Array, " k"]  # The cluster goes on past the k pairs.
    complex_linear: Flag

    @property
    def same(self) -> Bool[Array, "k k"]:
        return self.label[:, None] == self.label[None]


def find(values: Array, errors: Float[Array, " k"], complex_linear: Flag) -> Clusters:
    """Of the first k `values`, each of which is within its error of an eigenvalue."""
    k = len(errors)
    gaps = -jnp.diff(jnp.append(values, -jnp.inf))[:k]
    apart = gaps > errors + jnp.append(errors[1:], errors[-1])
    ends = jnp.cumsum(apart, dtype=jnp.int32)
    label = ends - apart.astype(jnp.int32)
    return Clusters(label, label == ends[-1], complex_linear)


class Defined(Result):
    """Whether the derivative `x` is."""

    x: Any = eqx.field(metadata=BULKY)
    index: Int[Array, "..."]
    cut: Bool[Array, "..."]

    def _explain(self) -> str:
        cure = (
            "Its copies go on past the last pair, so choose a `k` that takes all of them or none."
            if self.cut
            else "Use the sum of its copies, or a function of their subspace such as its projector."
        )
        return (
            f"This derivative is not defined, because eigenvalue {self.index} is repeated. {cure} "
            "If the values are only close, tighten `rtol`. If a subgradient will do, as in "
            'training, pass `adjoint={"on_failure": "ignore"}`.'
        )


def _checked(x: Any, faults: Bool[Array, " k"], clusters: Clusters, settings: Settings) -> Any:
    status = first_status((faults.any(), Status.REPEATED), otherwise=Status.CONVERGED)
    verdict = Defined(status, x, jnp.argmax(faults), jnp.any(faults & clusters.cut))
    return enforce(verdict, settings.on_failure).x


def _by_mode(tangent: Any, forward: Callable, reverse: Callable) -> Any:
    """The identity to JAX's higher derivatives, but with its own function in each mode."""
    return linear_solve(lambda u: u, tangent, lambda _, u: forward(u), lambda _, u: reverse(u))


def _negligible(size: Scalar) -> Scalar:
    return default_rtol(size) ** 0.5 * size


def of_values(B: Inexact[Array, "k k"], clusters: Clusters, settings: Settings) -> Array:
    """The change in the values, from B = Vᴴ·dA·V."""
    same = clusters.same

    def forward(B: Array) -> Array:
        # A cluster splits by the eigenvalues of its block, which are the one-sided derivatives.
        # Offsets keep the clusters apart and in order.
        blocks = jnp.where(same, B, 0)
        offsets = 4 * vec.norm(blocks) * clusters.label.astype(B.real.dtype)
        split = jnp.linalg.eigvalsh(blocks - jnp.diag(offsets).astype(B.dtype))[::-1] + offsets
        slopes = jnp.where(same.sum(1) > 1, split.astype(B.dtype), jnp.diagonal(B))
        return _checked(jnp.diag(slopes), clusters.cut, clusters, settings)

    def reverse(B: Array) -> Array:
        weights = jnp.diagonal(B).real
        limit = _negligible(vec.max_abs(weights))
        unequal = jnp.any(same & (jnp.abs(weights[:, None] - weights[None]) > limit), axis=1)
        faults = unequal | (clusters.cut & (jnp.abs(weights) > limit))
        return _checked(B, faults, clusters, settings)

    return jnp.diagonal(_by_mode(B, forward, reverse)).real


def of_vectors(dV: Stack, V: Stack, clusters: Clusters, settings: Settings) -> Stack:
    """`dV` itself. It has no rotation within a cluster, so add one of zero and watch its use."""
    geometry = stacks.Geometry(vec.WHOLE, clusters.complex_linear)

    def reverse(pair: tuple[Array, Stack]) -> tuple[Array, Stack]:
        G, sizes = pair[0], stacks.norms(pair[1])
        limit = _negligible(jnp.max(sizes))
        skew = jnp.abs(vec.real_unless(geometry.complex_linear, G - G.conj().T))
        turns = jnp.any(clusters.same & (skew > limit), axis=1)
        return _checked(pair, turns | (clusters.cut & (sizes > limit)), clusters, settings)

    def forward(pair: tuple[Array, Stack]) -> tuple[Array, Stack]:
        return _checked(pair, clusters.cut, clusters, settings)

    rotation, dV = _by_mode((jnp.zeros_like(geometry.inner(V, V)), dV), forward, reverse)
    return vec.axpy(1, stacks.combined(rotation, V), dV)
