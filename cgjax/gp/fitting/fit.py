"""Learning a Gaussian process's parameters by maximum marginal likelihood."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from cgjax._jax.cache import compiled
from cgjax._jax.transforms import is_traced, known_true, no_derivative
from cgjax.core import arguments
from cgjax.core.advice import WIDER
from cgjax.core.failure import OnFailure, check_policy, enforce
from cgjax.core.result import BULKY, Result, nan_unless, padded
from cgjax.core.vectors import Flag
from cgjax.gp.conditioning import Conditioned, assembled, conditioned, for_posterior
from cgjax.gp.data import as_data, as_mean, mean_at
from cgjax.gp.fitting import start
from cgjax.gp.fitting.descent import descend
from cgjax.gp.fitting.objective import Objective, Outcome
from cgjax.gp.fitting.scoring import MOST_UNKNOWNS, score
from cgjax.gp.fitting.unknowns import (
    LEAST_NOISE,
    Model,
    Unknowns,
    learnable,
    noise_floor,
    prior_variance,
)
from cgjax.gp.laplace import pseudo_data
from cgjax.gp.prediction import Posterior
from cgjax.gp.resources import MEMORY_BUDGET, Method, Resources, choose
from cgjax.gp.responses import Likelihood, Observed
from cgjax.gp.solver import Solver
from cgjax.linear.controls import Controls
from cgjax.linear.logdet import NUM_PROBES, Estimate, Sampling
from cgjax.nonlinear.optimizer import nonlinear_cg
from cgjax.operators.kernel_matrices.frames import columns_of
from cgjax.operators.kernel_matrices.points import Inputs, Marked, rounded

_FOR_MANY_UNKNOWNS = nonlinear_cg(memory=11, gtol=0)  # The fit has a test of its own.
_NO_DERIVATIVE = (
    "`fit` has no derivatives. Give it its inputs through `jax.lax.stop_gradient`, and "
    "differentiate `condition` at the parameters that it learns."
)
_NOISE_FLOORED = (
    "`y` is far from its mean function, so the kernel's variance is large, and in {} its rounding "
    "has kept the noise from falling further. Pass a `mean` for `fit` to learn, such as "
    '`mean=0.0` without `fixed="mean"`.'
)
_STOPPED_SHORT = (
    "The fit stopped short of a maximum, where the likelihood can no longer be computed in {}. "
    'That is expected if `y` has no noise. If it has, `method="cholesky"` goes further.'
)


def fit(
    kernel: Callable,
    X: ArrayLike | Marked,
    y: ArrayLike,
    noise_variance: ArrayLike | None = None,
    *,
    key: PRNGKeyArray,
    likelihood: Likelihood | None = None,
    mean: Any = None,
    fixed: str | Sequence[str] = (),
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 100,
    method: Method = "auto",
    rank: int | None = None,
    num_probes: int = NUM_PROBES,
    memory_budget: int = MEMORY_BUDGET,
    progress: bool = False,
    on_failure: OnFailure = "raise",
) -> Posterior:
    """Learn the kernel, the noise and the mean, and condition on the data.

    The data may be in any units: starting values that do not suit them are replaced. Our kernels'
    parameters and the noise stay positive. Any other floating-point array in `kernel` or `mean` is
    learned as it stands. Noise that is given for each point keeps its proportions.

    Args:
        kernel, X, y, noise_variance, key, likelihood, mean: As for `log_marginal_likelihood`.
        fixed: Names of what is not to be learned, such as "noise_variance", "mean", "period" or
            "kernel.left.variance".
        optimizer: An optax optimiser, to run from the values as given. The default is Fisher
            scoring, or `cgjax.nonlinear_cg(memory=11)` for more than 48 unknowns.
        num_steps: At most so many updates. It stops sooner once it has converged.
        progress: Whether to show a progress bar.
        on_failure: As for `cgjax.solve`. It applies if the likelihood cannot be computed where the
            optimiser goes.
        method, rank, num_probes, memory_budget: As for `log_marginal_likelihood`.

    Differentiating the fit raises an error.
    """
    check_policy(on_failure)
    arguments.check_flag("progress", progress)
    inputs, data, noise = as_data(kernel, X, y, noise_variance, likelihood)
    key, model = arguments.as_key(key), Model(kernel, as_mean(mean), noise)
    free = learnable(model, fixed)
    free = free if likelihood is None else (*free[:-1], False)
    if free[-1] and not is_traced(noise) and not noise.max() > 0:
        raise ValueError(
            "`noise_variance` must start above zero, to be learned. To keep it, pass "
            '`fixed="noise_variance"`.'
        )
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise TypeError(f"`optimizer` must be an optax optimiser, not {type(optimizer).__name__}.")
    resources = choose(kernel, X, inputs, method, rank, memory_budget)
    controls = Controls.checked(len(rounded(inputs)), None, 0.0, None, on_failure)
    steps = arguments.static_count("num_steps", num_steps)
    settings = controls, resources, Sampling(num_probes, None, 2000), optimizer, steps, progress
    problem = no_derivative(_NO_DERIVATIVE, (model, inputs, data))
    learned, end, solved, noise_floored = compiled(_fit, free, *problem, key, *settings)
    if on_failure != "ignore" and not is_traced(end) and (noise_floored or end.stopped_short):
        message = _NOISE_FLOORED if noise_floored else _STOPPED_SHORT
        message += "" if noise.dtype == jnp.float64 else f" {WIDER}"
        warnings.warn(message.format(noise.dtype), stacklevel=2)
    kernel, mean, noise = eqx.combine(learned, model)
    solver = Solver.new(controls, for_posterior(resources, inputs, data), columns_of(X))
    post = assembled(solved, kernel, mean, noise, inputs, solver, likelihood, _padded(end))
    return enforce(enforce(_Fit(end.last.status, end.last, post), on_failure).posterior, on_failure)


def _padded(end: Outcome) -> Array:
    if is_traced(end):
        return padded(end.values, end.num_values)
    values = np.array(end.values)  # On the host, where it needs no compiling.
    values[int(end.num_values) :] = np.nan
    with jax.debug_nans(False):
        return jax.device_put(values)


class _Fit(Result):
    """A fit whose likelihood failed still holds the posterior at its last good parameters."""

    last: Estimate
    posterior: Posterior = eqx.field(metadata=BULKY)

    def _nan_unless(self, ok: Flag) -> Self:
        if known_true(ok):
            return self
        post = self.posterior
        kernel, noise, mean = nan_unless(ok, (post.kernel, post.noise_variance, post.mean))
        learned = {"kernel": kernel, "noise_variance": noise, "mean": mean}
        post = dataclasses.replace(post, status=jnp.where(ok, post.status, self.status), **learned)
        return dataclasses.replace(self, posterior=post)

    def _explain(self) -> str:
        return (
            "The fit met parameters whose likelihood could not be computed. A smaller learning "
            f"rate or another start may avoid them. {self.last._explain(accepted=())}"
        )


def _fit(
    flags: tuple[bool, ...],
    model: Model,
    X: Inputs,
    data: Array | Observed,
    key: PRNGKeyArray,
    controls: Controls,
    resources: Resources,
    sampling: Sampling,
    optimizer: Any,
    num_steps: int,
    progress: bool,
) -> tuple[Model, Outcome, Conditioned, Flag]:
    free = jax.tree.unflatten(jax.tree.structure(model), flags)
    y, observed = (data.y, data) if isinstance(data, Observed) else (data, None)
    if observed is not None:  # The start is found as for a regression.
        y, noise = pseudo_data(observed, observed.likelihood._start(y))
        model = model._replace(noise_variance=noise)
    ratio = model.noise_variance.mean() / jnp.abs(prior_variance(model.kernel, X))
    least = jnp.fmin(LEAST_NOISE, ratio / 2) * y.var()
    if optimizer is None and num_steps:
        model = start.from_data(model, free, X, y)
    unknowns = Unknowns(model, free, X, y, least)
    objective = Objective(unknowns, X, y, key, resources, sampling, observed=observed)
    if optimizer is None and len(unknowns.zero) <= MOST_UNKNOWNS:
        end = score(objective, num_steps, progress)
    else:
        end = descend(objective, optimizer or _FOR_MANY_UNKNOWNS, num_steps, progress)
    model = unknowns.decode(end.params)
    resources = for_posterior(resources, X, data)
    solved = conditioned(*model, X, data, key, controls, resources, end.guess)
    # A mean that is learned may drift far from y, but then an offset is not the cause.
    floored = _offset_floors_noise(model, X, y) & (
        free.noise_variance and not unknowns.in_mean.any()
    )
    return eqx.filter(model, free), end, solved, floored


def _offset_floors_noise(model: Model, X: Inputs, y: Array) -> Flag:
    """Whether the noise is at the kernel's rounding error, because y is far from its mean."""
    rest = y - mean_at(model.mean, X)
    floor = noise_floor(prior_variance(model.kernel, X), rest)
    offset = (jnp.abs(rest.mean()) > 3 * rest.std()) & (rest.std() > 0)
    return offset & (2 * floor > model.noise_variance.mean())
