"""Posteriors as earlier releases stored them by pickle, Equinox and orbax.

In formats 1 and 2 a posterior held a low-rank preconditioner unless it was on a grid. In format 2
that was blank, unless the posterior's solves used it. Today it holds what its solves use.

This module also stands in for `cgjax.gp.posterior` and `cgjax.linear.settings` in their pickles.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from cgjax.gp.prediction import Posterior
from cgjax.gp.resources import MEMORY_BUDGET, Resources
from cgjax.gp.solver import Solver, StoredSettings
from cgjax.preconditioners.low_rank import LowRank

T = TypeVar("T")

Options = _InheritedOptions = StoredSettings


class _Solver(eqx.Module):
    """Once it is unpickled, it is a `Solver`."""

    def __setstate__(self, state: dict) -> None:
        format_1 = {"neighbors": 0, "method": "cg", "grid": None}
        resources = Resources(**with_new_budget(format_1 | vars(state["resources"])))
        M = state["M"] if _uses_low_rank(resources) else None
        vars(self).update(vars(Solver.new(state["controls"], resources)), M=M)
        object.__setattr__(self, "__class__", Solver)


class _FirstResources(eqx.Module):
    """Format 1's had no `grid`, and orbax records even a field that is None."""


def with_new_budget(resources: dict) -> dict:
    """Formats 1 and 2 had a default of 2 GiB, for the choices that today's default makes."""
    is_default = resources["memory_budget"] == 2**31
    return resources | {"memory_budget": MEMORY_BUDGET} if is_default else resources


def restore(read: Callable[[T], T], like: T) -> T:
    """Open what Equinox or orbax saved under any release of cgjax, if it holds posteriors.

    Those libraries read into a template, and a posterior's arrays differ between releases.

    Args:
        read: A function that reads the file into the template that it is given. It is called once
            for each layout, until one fits.
        like: Your template: any pytree, with posteriors from the same calls as the saved ones.

    Example:
        >>> import io, equinox as eqx, jax, cgjax
        >>> def post(y):
        ...     return cgjax.gp.condition(cgjax.gp.RBF(), [0.0], [y], 1.0, key=jax.random.key(0))
        >>> eqx.tree_serialise_leaves(file := io.BytesIO(), post(2.0))
        >>> read = lambda like: eqx.tree_deserialise_leaves(io.BytesIO(file.getvalue()), like)
        >>> print(cgjax.gp.restore(read, post(0.0)).predict_mean([0.0]).round(2))
        [1.]
    """
    if not callable(read):
        raise TypeError(
            "`read` must be a function of a template, such as `lambda like: "
            f"equinox.tree_deserialise_leaves(path, like)`, not a {type(read).__name__}."
        )
    errors: list[Exception] = []
    for layout in (lambda post: post, _format_2, _format_1, _with_no_factor):
        try:
            found = read(_on_posteriors(layout, like))
        except Exception as error:  # Each library has its own errors for a template that differs.
            errors.append(error)
        else:
            return _on_posteriors(_upgraded, found, like) if errors else found
    errors[0].add_note(f"It does not fit the layout of earlier releases either: {errors[1]}")
    raise errors[0]


def with_factor(post: Posterior) -> Posterior:
    """`post` with the factor or the preconditioner that its file did not hold."""
    solver, model = post._solver, (post.kernel, post.noise_variance)
    if solver.M is not None or not solver.can_hold(post.kernel):
        return post
    if post.status.ndim:
        return eqx.filter_vmap(with_factor)(post)
    M = solver.build(*model, post._X, exact=solver.resources.method == "cholesky")
    return dataclasses.replace(post, _solver=solver.holding(M, *model))


def _on_posteriors(change: Callable[..., Posterior], tree: T, *others: T) -> T:
    def is_posterior(node: Any) -> bool:
        return isinstance(node, Posterior)

    def changed(node: Any, *others: Any) -> Any:
        return change(node, *others) if is_posterior(node) else node

    return jax.tree.map(changed, tree, *others, is_leaf=is_posterior)


def _uses_low_rank(resources: Resources) -> bool:
    return resources.method != "cholesky" and not resources.neighbors


def _with_solver(post: Posterior, **fields: Any) -> Posterior:
    return dataclasses.replace(post, _solver=dataclasses.replace(post._solver, **fields))


def _with_no_factor(post: Posterior) -> Posterior:
    """As `gp.load` gave it in format 2."""
    return _with_solver(post, M=None)


def _format_2(post: Posterior) -> Posterior:
    if _uses_low_rank(post._solver.resources):
        return post
    if post._solver.resources.grid is not None:
        return _with_no_factor(post)
    *batch, n = post._weights.shape
    rank = min(n, max(500, min(int(5 * n**0.5), 2**25 // n)))
    shapes = {"d": (n,), "factor": (rank, n), "s": (rank,), "V": (rank, rank)}
    M = object.__new__(LowRank)
    for name, shape in shapes.items():
        vars(M)[name] = jnp.zeros((*batch, *shape), post._weights.dtype)
    return _with_solver(post, M=M)


def _format_1(post: Posterior) -> Posterior:
    return _with_solver(_format_2(post), resources=_FirstResources())


def _upgraded(post: Posterior, like: Posterior) -> Posterior:
    if isinstance(post._solver.resources, _FirstResources):
        post = _with_solver(post, resources=like._solver.resources)
    return with_factor(post if _uses_low_rank(post._solver.resources) else _with_no_factor(post))
