"""From the names that users give for β, the line search and the restarts, to those parts."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from cgjax.core.arguments import check_choice, static_count
from cgjax.core.buckets import Buckets
from cgjax.core.vectors import Scalar, Vector
from cgjax.nonlinear import directions, metrics, restart
from cgjax.nonlinear.beta import FORMULAS
from cgjax.nonlinear.searches import backtracking, wolfe
from cgjax.nonlinear.searches.base import LineSearch

Beta: TypeAlias = str | Callable[[Vector, Vector, Vector], Scalar]
DEFAULT_BETA = "hestenes-stiefel"

DIRECTIONS: dict[str, directions.DirectionRule] = {
    **{name: directions.Formula(formula) for name, formula in FORMULAS.items()},
    "daniel": directions.Daniel(),
}
SEARCHES: dict[str, type[LineSearch]] = {
    "hager-zhang": wolfe.AdaptiveWolfe,
    "strong-wolfe": wolfe.StrongWolfe,
    "armijo": backtracking.Armijo,
    "curvature": backtracking.Curvature,
}
RESTARTS: dict[str, restart.RestartRule] = {
    "adaptive": restart.Adaptive(),
    "periodic": restart.Periodic(),
    "powell": restart.Powell(),
    "never": restart.RestartRule(),
}


class Method(NamedTuple):
    direction: directions.DirectionRule
    search: LineSearch
    restart: restart.RestartRule
    metric: metrics.MetricRule

    def on_joined(self, buckets: Buckets) -> "Method":
        """The same for joined vectors. A user's β still sees the user's."""
        if not isinstance(rule := self.direction, directions.Custom):
            return self
        return self._replace(
            direction=directions.Custom(lambda *v: rule.function(*buckets.split(v)))
        )


def direction_rule(method: Any, also: tuple[str, ...] = ()) -> directions.DirectionRule:
    if callable(method):
        return directions.Custom(method)
    check_choice("method", method, [*DIRECTIONS, *also])
    return DIRECTIONS[method]


def restart_rule(name: Any) -> restart.RestartRule:
    name = "never" if name is None else name
    if not isinstance(name, str):
        return restart.Periodic(static_count("restart", name, least=1))
    check_choice("restart", name, RESTARTS)
    return RESTARTS[name]


def assemble(
    rule: directions.DirectionRule,
    line_search: Any,
    restarts: Any,
    memory: Any,
    preconditioned: bool,
    bounded: bool,
) -> Method:
    check_choice("line_search", line_search, SEARCHES)
    restarts, memory = restart_rule(restarts), static_count("memory", memory)
    search = SEARCHES[line_search](quasi_newton=memory > 0, bounded=bounded)
    if memory:
        restarts = restart.Always() if restarts.rescales else restarts
        return Method(rule, search, restarts, metrics.LimitedMemory(memory))
    learns = restarts.rescales and rule.preconditioned and not preconditioned
    return Method(
        rule, search, restarts, metrics.Diagonal() if learns else metrics.Fixed(rule.preconditioned)
    )
