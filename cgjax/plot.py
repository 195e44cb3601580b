"""Pictures, on matplotlib (the `plot` extra). Each draws on `ax=` if given, and returns it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from cgjax.classical import Quadratic, cg_bound
from cgjax.classical.path import Path
from cgjax.core.arguments import check_choice
from cgjax.core.imports import import_extra
from cgjax.gp import Posterior
from cgjax.nonlinear.minimum import Minimum

__all__ = ["conjugate_pair", "convergence", "paths", "posterior"]


def _axes(ax: Any, count: int = 1) -> Any:
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(1, count, figsize=(1.2 + 4.4 * count, 4), layout="constrained")[1]


def _labelled(results: Any) -> Mapping[str, Any]:
    results = results if isinstance(results, Mapping) else {"result": results}
    for label, result in results.items():
        record = result.iterates if isinstance(result, Path) else getattr(result, "history", None)
        if record is None or np.ndim(result.status):
            raise ValueError(f"`results[{label!r}]` must be one run, made with `history=True`.")
    return results


def _iterates(path: Any) -> np.ndarray:
    return np.asarray(path.iterates[: int(path.num_steps) + 1], float)


def _curve(result: Any, measure: str) -> np.ndarray:
    if isinstance(result, Path):
        errors = _iterates(result) - np.asarray(result.f.minimiser)
        images = errors @ np.asarray(result.f.A)
        return np.sqrt(np.sum(images * (errors if measure == "error" else images), axis=1))
    if isinstance(result, Minimum):
        if measure == "error":
            raise ValueError("A minimisation has no A-norm error. Pass `measure='residual'`.")
        values = result.history.gradient_norms  # type: ignore[union-attr]
    else:
        values = result.history.error_norms if measure == "error" else result.history.residual_norms
    return np.asarray(values[: int(result.num_steps) + 1])


def convergence(
    results: Any, *, condition_number: float | None = None, measure: str = "error", ax: Any = None
) -> Any:
    """How results of `solve`, `minimize` or `classical` converge, relative to their start.

    Args:
        results: One result, or a dict from labels to results, each with its history.
        condition_number: If given, CG's bound is drawn for it.
        measure: "error" in the A-norm, or "residual", which for `minimize` is the gradient.
        ax: Matplotlib axes to draw on. The default is a new figure.
    """
    check_choice("measure", measure, ("error", "residual"))
    curves = {label: _curve(result, measure) for label, result in _labelled(results).items()}
    ax = _axes(ax)
    for label, curve in curves.items():
        ax.semilogy(curve / (curve[0] or 1), label=label)
    if condition_number is not None:
        steps, limits = np.arange(max(map(len, curves.values()))), ax.get_ylim()
        bound = cg_bound(condition_number, steps) * (
            1 if measure == "error" else condition_number**0.5
        )
        ax.semilogy(
            steps, bound, "--", color="0.4", label=f"CG's bound, κ = {condition_number:.3g}"
        )
        ax.set_ylim(limits[0], max(limits[1], 1.5 * float(bound[0])))
    ax.xaxis.get_major_locator().set_params(integer=True)
    name = "error in the A-norm" if measure == "error" else "residual"
    ax.set(xlabel="step", ylabel=f"relative {name}")
    ax.legend(frameon=False)
    return ax


def _check_plane(f: Any) -> None:
    if not isinstance(f, Quadratic) or f.b.shape != (2,) or not np.isfinite(f.minimiser).all():
        raise ValueError("This picture needs a positive definite `Quadratic` in two dimensions.")


def paths(results: Any, *, ax: Any = None) -> Any:
    """The iterates of `classical` methods on one quadratic in the plane, over its contours.

    Args:
        results: One result, or a dict of them by label.
        ax: As for `convergence`.
    """
    results = _labelled(results)
    f: Any = getattr(next(iter(results.values())), "f", None)
    _check_plane(f)
    ax, centre = _axes(ax), np.asarray(f.minimiser)
    points = np.vstack([centre, *map(_iterates, results.values())])
    margin = 0.2 * (np.ptp(points, axis=0).max() or 1)
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 200).T), axis=-1)
    heights = np.sqrt(np.sum((grid - centre) @ np.asarray(f.A) * (grid - centre), axis=-1))
    ax.contour(grid[..., 0], grid[..., 1], heights, 14, colors="0.82", linewidths=0.8)
    for label, result in results.items():
        ax.plot(
            *_iterates(result).T, "o-", markersize=3, label=f"{label}: {result.num_steps} steps"
        )
    ax.plot(*centre, "k*", markersize=10)
    ax.set(aspect="equal", xlabel="$x_1$", ylabel="$x_2$")
    ax.legend(framealpha=0.9, edgecolor="none")
    return ax


def conjugate_pair(f: Quadratic, direction: ArrayLike = (1.0, 0.0), *, ax: Any = None) -> Any:  # type: ignore[assignment]
    """`direction` and its conjugate as the identity is stretched into A, on a pair of axes.

    The second shows the same pairs in the coordinates y = A^½(x − x*), where each is a right angle.

    Args:
        f: A `classical.Quadratic` in the plane.
        direction: The first of each pair.
        ax: Two Matplotlib axes to draw on. The default is a new figure.
    """
    _check_plane(f)
    left, right = ax = _axes(ax, 2)
    values, V = np.linalg.eigh(np.asarray(f.A, float))
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    for power, colour in zip((0, 0.5, 1), ("C7", "C0", "C3"), strict=True):
        stretch = (values / values[0]) ** power
        root = V * np.sqrt(stretch) @ V.T
        first = root @ np.asarray(direction, float)
        y = np.array([first, [-first[1], first[0]]]) / np.linalg.norm(first)
        back, centre = np.linalg.inv(root), np.asarray(f.minimiser)
        left.plot(
            *(centre + circle @ back).T, color=colour, linewidth=1, label=f"κ = {stretch[1]:.3g}"
        )
        right.plot(*(0.15 * np.array([y[0], y[0] + y[1], y[1]])).T, color=colour, linewidth=0.8)
        for axes, tail, arrows in ((left, centre, y @ back), (right, np.zeros(2), y)):
            style = {
                "arrowstyle": "-|>",
                "color": colour,
                "linewidth": 2,
                "shrinkA": 0,
                "shrinkB": 0,
            }
            for arrow in arrows:
                axes.annotate("", tail + arrow, tail, arrowprops=style)
    right.plot(*circle.T, color="0.3", linewidth=1)
    left.set(aspect="equal", xlabel="$x_1$", ylabel="$x_2$", title="conjugate in x")
    right.set(
        aspect="equal", xlabel="$y_1$", ylabel="$y_2$", title="orthogonal in $y = A^{1/2}(x - x^*)$"
    )
    left.legend(loc="lower right", framealpha=0.9, edgecolor="none")
    return ax


def posterior(
    post: Posterior, X_new: ArrayLike, *, data: tuple | None = None, ax: Any = None
) -> Any:
    """The mean and 95% band of a Gaussian process on one input.

    Args:
        post: From `gp.condition` or `gp.fit`.
        X_new: The points to draw it at.
        data: A pair (X, y) to mark.
        ax: As for `convergence`.
    """
    if np.size(X_new) != len(np.atleast_1d(X_new)):
        raise ValueError(f"`X_new` must be points on a line, but has shape {np.shape(X_new)}.")
    x = np.sort(np.ravel(X_new))
    mean, variance = map(np.asarray, post.predict(x))
    ax, half = _axes(ax), 1.96 * np.sqrt(variance)
    (line,) = ax.plot(x, mean, label="posterior mean")
    ax.fill_between(
        x, mean - half, mean + half, color=line.get_color(), alpha=0.25, lw=0, label="95% band"
    )
    if data is not None:
        ax.plot(*map(np.ravel, data), "k.", markersize=3, alpha=0.6, zorder=1, label="data")
    ax.set(xlabel="x", ylabel="f(x)")
    ax.legend(frameon=False)
    return ax
