"""The loop of `fixed_point`: Anderson's steps, and plain ones wherever those do harm or no good."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.linear.controls import Settings
from cgjax.nonlinear.equations import anderson
from cgjax.nonlinear.equations.result import Root
from cgjax.nonlinear.equations.tolerance import size_of, unsettled

_GROWTH = 2  # An accelerated step may raise the residual so much. Those that converge often do.
_PATIENCE = 32  # Accelerated steps that do not halve the residual, before as many plain ones.
_FLOOR = 64  # In ε‖x‖: a residual that has stopped falling below this is rounding error.


class _Point(NamedTuple):
    x: Vector
    norm: Scalar  # of step(x) − x
    tolerance: Scalar
    left: Scalar  # that norm, or once it meets the tolerance, that of the unsettled entries


class _Turns(NamedTuple):
    """When Anderson's steps stop gaining, plain ones take a turn. Each turn is longer."""

    anchor: Vector  # where plain iteration goes on: at its own last step, or after the last gain
    halved: Scalar  # what was `left` when that last halved, which is a gain
    deadline: Int[Array, ""]  # of this turn
    patience: Int[Array, ""]
    plain: Flag
    gained: Flag  # in this turn of plain steps

    def after(self, g: Vector, left: Scalar, count: Array, leaps: Flag) -> tuple["_Turns", Flag]:
        """Also whether both kinds of step have now failed to gain."""
        gain = 2 * left < self.halved
        deadline = jnp.where(gain & ~self.plain, count + self.patience, self.deadline)
        over = count >= deadline
        patience = jnp.where(over & self.plain, 2 * self.patience, self.patience)
        turns = _Turns(
            anchor=vec.where(gain | self.plain | ~leaps, g, self.anchor),
            halved=jnp.where(gain, left, self.halved),
            deadline=jnp.where(over, count + patience, deadline),
            patience=patience,
            plain=self.plain ^ over,
            gained=self.plain & (self.gained | gain),
        )
        return turns, over & self.plain & ~turns.gained


class _State(NamedTuple):
    x: Vector  # to be evaluated
    leapt: Flag  # It is more than a plain step.
    f: Vector  # step(x) − x and step(x) at the last point that was accepted, and the norm of f
    g: Vector
    norm: Scalar
    largest: Scalar  # of such norms
    memory: anderson.Memory | None
    turns: _Turns
    accelerating: Flag  # False for good, once that has led to a non-finite value
    best: _Point
    status: Int[Array, ""]
    num_evals: Int[Array, ""]


def iterate(step: Callable, x0: Vector, settings: Settings, memory: int) -> Root:
    start_norm, eps, rtol = vec.norm(x0), vec.epsilon(x0), settings.rtol

    def measured(x: Vector, f: Vector, norm: Scalar, largest: Scalar) -> tuple[_Point, Scalar]:
        size = reach = size_of(x, start_norm)
        if settings.by_default:  # Otherwise an x that runs away would meet its tolerance at last.
            reach = jnp.minimum(size, start_norm + largest / jnp.sqrt(rtol))
        tolerance = jnp.maximum(rtol * reach, settings.atol)
        left = jnp.zeros_like(norm)
        if settings.by_default:
            left = loops.if_any(norm <= tolerance, lambda: unsettled(f, x, start_norm, rtol), left)
            left = jnp.where(norm <= settings.atol, 0, left)
        return _Point(x, norm, tolerance, jnp.where(norm <= tolerance, left, norm)), size

    def advance(state: _State) -> _State:
        g, count = step(state.x), state.num_evals + 1
        norm = vec.norm(f := vec.sub(g, state.x))
        finite = norm < jnp.inf
        accepted = finite & (~state.leapt | (norm <= _GROWTH * state.norm))
        largest = jnp.where(accepted, jnp.maximum(state.largest, norm), state.largest)
        point, size = measured(state.x, f, norm, largest)
        better = (count == 1) | (finite & (point.left < state.best.left))
        best = vec.where(better, point, state.best)
        turns, stalled = state.turns.after(g, best.left, count, state.accelerating)

        # A plain step that is not finite may be the fault of earlier leaps. Start again without.
        lost = ~finite & ~state.leapt
        accelerating = state.accelerating & ~lost
        x, remembered, leapt = g, None, jnp.array(False)
        if state.memory is not None:
            keep = accepted & (count > 1)
            changes = vec.sub(f, state.f), vec.sub(g, state.g)
            remembered, leap = anderson.step(state.memory, f, *changes, norm, size, keep)
            leapt = keep & accelerating & ~turns.plain
            x = vec.sub(g, leap)
        f, g, norm = vec.where(accepted, (f, g, norm), (state.f, state.g, state.norm))
        x = vec.where(lost, x0, vec.where(leapt, x, vec.where(turns.plain, turns.anchor, g)))

        status = first_status(
            (lost & (~state.accelerating | (count == 1)), Status.NON_FINITE),
            ((best.left == 0) | (stalled & (best.norm <= best.tolerance)), Status.CONVERGED),
            (stalled & (point.norm <= _FLOOR * eps * size), Status.STAGNATED),
            (count > settings.max_steps, Status.MAX_STEPS),
        )
        return _State(
            x, leapt, f, g, norm, largest, remembered, turns, accelerating, best, status, count
        )

    zero, no, patience = jnp.zeros_like(start_norm), jnp.array(False), jnp.int32(_PATIENCE)
    first = _State(
        x=x0,
        leapt=no,
        f=x0,
        g=x0,
        norm=zero,
        largest=zero,
        memory=anderson.init(memory, x0) if memory else None,
        turns=_Turns(x0, zero + jnp.inf, patience, patience, no, no),
        accelerating=jnp.array(memory > 0),
        best=_Point(x0, zero, zero, zero),
        status=jnp.int32(Status.RUNNING.value),
        num_evals=jnp.int32(0),
    )
    end = loops.while_loop(lambda state: state.status == Status.RUNNING, advance, first)
    x, norm, tolerance, _ = end.best
    return Root(end.status, x, end.num_evals - 1, end.num_evals, norm, tolerance, _by_newton=False)
