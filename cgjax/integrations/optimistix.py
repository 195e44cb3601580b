"""Nonlinear CG as an optimistix minimiser."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from cgjax._jax import loops
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.imports import import_extra
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.nonlinear import iteration, termination
from cgjax.nonlinear.method import DEFAULT_BETA, Beta, Method, assemble, direction_rule
from cgjax.nonlinear.problem import Point, Problem, Tolerances, evaluator

if TYPE_CHECKING:
    import optimistix
else:
    optimistix = import_extra("optimistix", "optimistix")

__all__ = ["NonlinearCG"]

_FAILURES = {
    Status.UNBOUNDED: optimistix.RESULTS.nonlinear_divergence,
    Status.NON_FINITE: optimistix.RESULTS.nonfinite,
    Status.STAGNATED: optimistix.RESULTS.stagnation,
}


class _State(NamedTuple):
    point: Point  # without x, which optimistix carries
    inner: iteration.StepState
    status: Array


def _in_forward_mode(objective: Callable, has_aux: bool) -> Callable:
    def both(y: Vector) -> tuple:
        grad, outputs = jax.jacfwd(lambda y: ((out := objective(y))[0], out), has_aux=has_aux)(y)
        return outputs, vec.cast_like(grad, y)

    return both


def _differentiation(options: dict[str, Any]) -> Callable:
    arguments.check_choice("autodiff_mode", mode := options.get("autodiff_mode", "bwd"), _MODES)
    return _MODES[mode]


_MODES: dict[str, Callable] = {"bwd": jax.value_and_grad, "fwd": _in_forward_mode}


def _to_the_floor(point: Point) -> Tolerances:
    """The step's own test is left to find the limit of the dtype, as `rtol` may be beyond it."""
    eps = vec.epsilon((point.g, point.f))
    return Tolerances(jnp.asarray(eps, point.g_max.dtype), True, None, eps)


class NonlinearCG(optimistix.AbstractMinimiser):
    """The minimiser of `cgjax.minimize`, for `optimistix.minimise` and `least_squares`.

    As in optimistix, it succeeds once a step changes y and f by less than `atol + rtol` times their
    size. A short step alone proves little, so the gradient must also have fallen to `atol + rtol`
    times its scale at the start. Reaching the limit of the dtype is a success too. An unbounded
    objective ends as `nonlinear_divergence`, and a stall as `stagnation`. With
    `options={"autodiff_mode": "fwd"}` it takes gradients in forward mode.

    Args:
        rtol: The relative tolerance.
        atol: The absolute tolerance.
        norm: The norm of a pytree in those tests. The default is the largest entry.
        method: The formula for β: any of `cgjax.minimize`'s but "newton-cg".
        line_search, restart, memory: As for `cgjax.minimize`.

    Example:
        >>> import jax.numpy as jnp, optimistix, cgjax
        >>> solver = cgjax.integrations.optimistix.NonlinearCG(rtol=1e-5, atol=1e-5)
        >>> sol = optimistix.minimise(lambda y, _: jnp.cosh(y - 2).sum(), solver, jnp.zeros(2))
        >>> print(sol.value.round(3))
        [2. 2.]
    """

    rtol: float
    atol: float
    norm: Callable[[Vector], Scalar] = vec.max_abs
    method: Beta = eqx.field(default=DEFAULT_BETA, kw_only=True)
    line_search: str = eqx.field(default="hager-zhang", kw_only=True)
    restart: str | int | None = eqx.field(default="adaptive", kw_only=True, static=True)
    memory: int = eqx.field(default=0, kw_only=True, static=True)

    def __check_init__(self) -> None:
        arguments.nonnegative("rtol", self.rtol)
        arguments.nonnegative("atol", self.atol)
        self._parts()

    def _parts(self) -> Method:
        rule = direction_rule(self.method)
        return assemble(rule, self.line_search, self.restart, self.memory, False, False)

    def init(
        self,
        fn: Callable,
        y: Vector,
        args: Any,
        options: dict[str, Any],
        f_struct: jax.ShapeDtypeStruct,
        aux_struct: Any,
        tags: frozenset[object],
    ) -> _State:
        if options.keys() & {"lower", "upper"}:
            raise ValueError("`NonlinearCG` takes no bounds. Use `cgjax.minimize(bounds=...)`.")
        value = jnp.full((), jnp.inf, vec.common_dtype(f_struct.dtype, jnp.float32))
        zero = jnp.zeros((), vec.scalar_dtype(y))
        point = Point(y, value, vec.zeros_like(y), zero, vec.zeros_like(aux_struct))
        monitor = termination.unevaluated(_to_the_floor(point), point, keep_gradient=True)
        inner = iteration.init(self._parts(), y, None, monitor)
        return _State(point._replace(x=None), inner, monitor.status)

    def step(
        self,
        fn: Callable,
        y: Vector,
        args: Any,
        options: dict[str, Any],
        state: _State,
        tags: frozenset[object],
    ) -> tuple[Vector, _State, Any]:
        def objective(y: Vector) -> tuple[Scalar, Any]:
            value, aux = fn(y, args)
            return value.astype(old.f.dtype), aux

        old = state.point._replace(x=y)
        problem = Problem(evaluator(objective, _differentiation(options)), None, _to_the_floor(old))
        advance = functools.partial(iteration.step, self._parts(), problem, old, state.inner)
        running = state.inner.monitor.status == Status.RUNNING
        new, inner = loops.cond(running, advance, (old, state.inner))
        own, settled = inner.monitor.status, self._settled(old, new, inner.monitor.g_scale)
        status = first_status(
            (((own == Status.RUNNING) | (own == Status.STAGNATED)) & settled, Status.CONVERGED),
            # `BestSoFarMinimiser` sees a point only as the start of a step, so rest for one.
            ((own == Status.CONVERGED) & running & ~settled, Status.RUNNING),
            otherwise=own,
        )
        aux_at_y = vec.where(jnp.isfinite(old.f), old.aux, new.aux)
        return new.x, _State(new._replace(x=None), inner, status), aux_at_y

    def _settled(self, old: Point, new: Point, g_scale: Scalar) -> Flag:
        def within(change: Vector, size: Vector) -> Flag:
            def share(change: Array, size: Array) -> Array:
                change, rtol, atol, size = vec.promoted(change, self.rtol, self.atol, size)
                return jnp.where(change == 0, 0, change / (atol + rtol * size))

            return self.norm(jax.tree.map(share, *map(vec.magnitudes, (change, size)))) <= 1

        scales = jax.tree.map(lambda _: g_scale, new.g)
        return (
            jnp.isfinite(old.f)  # The first step only evaluates the start.
            & within(vec.sub(new.x, old.x), new.x)
            & within(new.f - old.f, new.f)
            & within(new.g, scales)
        )

    def terminate(
        self,
        fn: Callable,
        y: Vector,
        args: Any,
        options: dict[str, Any],
        state: _State,
        tags: frozenset[object],
    ) -> tuple[Flag, optimistix.RESULTS]:
        result: Any = optimistix.RESULTS.successful
        for status, theirs in _FAILURES.items():
            result = optimistix.RESULTS.where(state.status == status, theirs, result)
        return state.status != Status.RUNNING, result

    def postprocess(
        self,
        fn: Callable,
        y: Vector,
        aux: Any,
        args: Any,
        options: dict[str, Any],
        state: _State,
        tags: frozenset[object],
        result: optimistix.RESULTS,
    ) -> tuple[Vector, Any, dict[str, Array]]:
        stats = {"status": state.status, "num_evals": state.inner.monitor.num_evals}
        return y, state.point.aux, stats
