"""Advice names only what the user's own call takes, whatever the status."""

import dataclasses
import inspect
import logging
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import normal, spd

import cgjax
from cgjax import Status, classical, gp, implicit
from cgjax.core import failure
from cgjax.core.advice import followable

A, b, KEY = spd(4, 10), normal(4), jax.random.key(0)
x = np.linalg.solve(A, b)


def energy(x, b):
    return x @ (A @ x / 2 - b)


CALLS = {
    cgjax.solve: lambda f, b: f(A, b).x,
    cgjax.solve_block: lambda f, b: f(A, b[:, None]).x,
    cgjax.least_squares: lambda f, b: f(A, b).x,
    cgjax.steihaug: lambda f, b: f(A, jax.lax.stop_gradient(b), 1e9).x,
    cgjax.logdet: lambda f, b: f(A, key=KEY).value,
    cgjax.minimize: lambda f, b: f(energy, x, (b,)).x,
    cgjax.root: lambda f, b: f(lambda x: A @ x - b, x).x,
    cgjax.nonlinear_least_squares: lambda f, b: f(lambda x: A @ x - b, x).x,
    cgjax.fixed_point: lambda f, b: f(lambda x: x - A @ x + b, x).x,
    cgjax.eigenpairs: lambda f, b: f(A + jnp.diag(b), key=KEY).vectors,
    implicit.argmin: lambda f, b: f(energy, x, (b,)),
    implicit.root: lambda f, b: f(lambda x: A @ x - b, x),
    implicit.fixed_point: lambda f, b: f(lambda x: x - A @ x + b, x),
    implicit.hypergradient: lambda f, b: f(energy, energy, x, jax.lax.stop_gradient(b)).value,
    gp.gaussian_logpdf: lambda f, b: f(A, b, key=KEY).value,
    gp.log_marginal_likelihood: lambda f, b: f(gp.RBF(), A, b, 0.1, key=KEY).value,
    gp.condition: lambda f, b: sum(f(gp.RBF(), A, b, 0.1, key=KEY, rank=2).predict(A)),
    gp.fit: lambda f, b: f(gp.RBF(), A, jax.lax.stop_gradient(b), 1, key=KEY, rank=2).predict(A)[1],
    classical.gradient_descent: lambda f, b: f(classical.Quadratic(A, jax.lax.stop_gradient(b))).x,
}
ARGUMENTS = {name for entry in CALLS for name in inspect.signature(entry).parameters} - {"y"}


def with_status(result, status):
    """With made-up numbers, and the same status in any result that it holds."""
    made_up = jax.tree.map(lambda u: np.ones(u.shape, u.dtype), result)
    held = {k: with_status(v, status) for k, v in vars(made_up).items() if hasattr(v, "status")}
    return dataclasses.replace(made_up, status=np.full_like(made_up.status, status), **held)


@pytest.mark.parametrize("entry", CALLS, ids=lambda entry: f"{entry.__module__}.{entry.__name__}")
@pytest.mark.slow
def test_every_status_of_a_call_and_of_its_derivative(entry, monkeypatch):
    reports = []

    def note(result, on_failure, context):
        reports.append((context, result._summary()))
        return result

    # Every result passes through here while it is traced, with the words that open its message.
    monkeypatch.setattr(failure, "cgjax_enforce", note)
    jax.clear_caches()
    jax.eval_shape(jax.grad(lambda b: CALLS[entry](entry, b).sum()), b)
    messages, taken = [], inspect.signature(entry).parameters.keys()
    for context, result in reports:
        for status in set(Status) - (set() if "bounds" in taken else {Status.INFEASIBLE}):
            try:
                messages.append(context + with_status(result, status).message)
            except KeyError:  # This kind of result never has that status.
                continue
    named = {word for text in messages for word in re.findall(r"`(?:solve\()?(\w+)[`=]", text)}
    assert len(messages) >= 6
    assert named & ARGUMENTS <= taken
    assert any('method="bicgstab"' in text for text in messages) == ("solve" in entry.__name__)


def test_a_sentence_needs_all_that_it_names():
    sentences = ["Raise `{rank}`.", "Trade `{rank}` for `{rtol}`.", "Use float64."]
    assert followable(sentences, ["rank"]) == "Raise `rank`. Use float64."
    assert followable(sentences[:1], {"rank": "--rank"}) == "Raise `--rank`."


def test_under_jit_the_message_is_logged_first_and_raised_last(caplog):
    solve = jax.jit(lambda b: cgjax.solve(A, b, max_steps=1).x)
    with caplog.at_level(logging.ERROR), pytest.raises(Exception, match="step limit") as caught:
        solve(jnp.asarray(b)).block_until_ready()
    (record,) = caplog.records
    assert record.getMessage().startswith("ConvergenceError: CG reached") and not record.exc_info
    assert str(caught.value).rstrip().endswith(record.getMessage())
