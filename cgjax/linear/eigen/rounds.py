"""Runs of LOBPCG, each followed by the true residuals and a verdict."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cgjax._jax import loops
from cgjax.core import stacks
from cgjax.core import vectors as vec
from cgjax.core.stacks import Geometry, Stack
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, LinearMap, Scalar
from cgjax.linear.controls import Settings
from cgjax.linear.eigen import lobpcg
from cgjax.linear.refinement import FLOOR_CAP

_SHORTEST = 32  # Steps in a run. Later ones are as long as all before, to outlast any plateau.
_FLOOR = 32  # In ε: the residual that rounding explains, against the size of its terms.
_AIM = 1 / 8  # of that floor, since rounding seldom is so bad
_GAIN = 0.9  # A run that leaves more of the residual, and moves no value, has stagnated.


class Outcome(NamedTuple):
    block: lobpcg.State
    tolerances: Float[Array, " b"]
    floors: Float[Array, " b"]
    excess: Scalar  # the worst residual over what is accepted
    status: Int[Array, ""]
    num_steps: Int[Array, ""]


def iterate(
    A: LinearMap,
    M: LinearMap | None,
    guesses: Stack,
    k: int,
    settings: Settings,
    geometry: Geometry,
) -> Outcome:
    """Until the first k rows have converged. A and M map stacks."""
    size, eps = stacks.length(guesses), vec.epsilon(guesses)

    def tolerances(block: lobpcg.State) -> Array:
        return jnp.maximum(settings.rtol * jnp.abs(block.values), settings.atol)

    def run(last: Outcome) -> tuple[lobpcg.State, Array]:
        # The first step only makes the guesses orthonormal, and shows the rounding floor.
        length = jnp.where(last.num_steps < 0, 1, jnp.maximum(last.num_steps, _SHORTEST))
        limit = last.num_steps + jnp.minimum(length, settings.max_steps - last.num_steps)

        def unfinished(carry: tuple[lobpcg.State, Array]) -> Flag:
            block, count = carry
            aim = jnp.maximum(tolerances(block), _AIM * last.floors)
            unmet = jnp.any((block.norms > aim)[:k]) | (count == last.num_steps)
            return unmet & (count < limit) & (last.status == Status.RUNNING)

        def advance(carry: tuple[lobpcg.State, Array]) -> tuple[lobpcg.State, Array]:
            block, count = carry
            # Guesses are not residuals. A preconditioner would turn them all the same way.
            inner = None if M is None else lambda R: vec.where(count < 0, R, M(R))
            return lobpcg.step(A, inner, block, geometry), count + 1

        return loops.while_loop(unfinished, advance, (last.block, last.num_steps))

    def advance(last: Outcome) -> Outcome:
        block, count = run(last)
        block, terms = _refreshed(A, block)
        spread = jnp.max(jnp.abs(block.values))
        floors = _FLOOR * eps * (terms + spread)
        # Under a higher floor, no value could be told from zero.
        accepted = jnp.maximum(tolerances(block), jnp.minimum(floors, FLOOR_CAP * spread))
        excess = jnp.max(jnp.where(block.norms == 0, 0, block.norms / accepted)[:k])
        moved = jnp.any((block.values - last.block.values > floors)[:k]) | (last.num_steps < 0)
        status = first_status(
            (~jnp.all(jnp.isfinite(block.norms)), Status.NON_FINITE),
            (excess <= 1, Status.CONVERGED),
            (count >= settings.max_steps, Status.MAX_STEPS),
            (~moved & ~(excess < _GAIN * last.excess), Status.STAGNATED),
        )
        return Outcome(block, tolerances(block), floors, excess, status, count)

    zeros, running = jnp.zeros(size, vec.scalar_dtype(guesses)), jnp.int32(Status.RUNNING.value)
    first = Outcome(lobpcg.init(guesses), zeros, zeros, zeros[0] + jnp.inf, running, jnp.int32(-1))
    return loops.while_loop(lambda outcome: outcome.status == Status.RUNNING, advance, first)


def _refreshed(A: LinearMap, block: lobpcg.State) -> tuple[lobpcg.State, Array]:
    """With true products and Rayleigh quotients. Also the size of the terms in each product."""
    X, first, rest = block.X, slice(len(block.values)), slice(len(block.values), None)
    X = stacks.scaled(1 / stacks.norms(X), X)
    images = A(stacks.joined(X, vec.scramble(X)))
    AX, (P, AP) = stacks.sliced(images, first), stacks.sliced((block.S, block.AS), rest)
    values = jax.vmap(vec.dot)(X, AX)
    block = lobpcg.with_residuals(stacks.joined(X, P), stacks.joined(AX, AP), values)
    return block, stacks.norms(stacks.sliced(images, rest))
