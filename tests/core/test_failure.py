import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import normal, spd

import cgjax
from cgjax.core import failure

A, b = spd(), normal(20)


def test_an_eager_failure_raises_and_keeps_the_result():
    with pytest.raises(cgjax.ConvergenceError, match="step limit after 2 steps") as caught:
        cgjax.solve(A, b, max_steps=2)
    kept = cgjax.solve(A, b, max_steps=2, on_failure="ignore")
    np.testing.assert_array_equal(caught.value.result.x, kept.x)
    assert "status=MAX_STEPS, x=f64[20], num_steps=2" in repr(kept)


@pytest.mark.parametrize("field", ["x", "num_steps"])
def test_a_compiled_failure_raises_whichever_field_is_used(field):
    run = jax.jit(lambda b: getattr(cgjax.solve(A, b, max_steps=2), field))
    with pytest.raises(RuntimeError, match="step limit after 2 steps.*Raise `max_steps`"):
        run(b).block_until_ready()


def test_warn_names_the_lane_and_returns():
    run = jax.jit(jax.vmap(lambda k: cgjax.solve(A, b, max_steps=k, on_failure="warn")))
    assert run(np.array([99, 99, 99])).message == "All 3 converged."
    with pytest.warns(cgjax.ConvergenceWarning, match=r"1 of 3 failed.*\[2\].*after 4 steps"):
        sol = jax.block_until_ready(run(np.array([99, 99, 4])))
    assert sol.num_steps[2] == 4 and sol.x[2].any()


def test_ignore_leaves_no_callback_so_the_gradient_exports():
    gradient = jax.jit(jax.grad(lambda b: cgjax.solve(A, b, on_failure="ignore").x.sum()))
    exported = jax.export.export(gradient)(b)
    np.testing.assert_allclose(exported.call(b), np.linalg.solve(A, np.ones(20)), rtol=1e-6)


def test_a_message_inside_jit_says_what_to_do():
    with pytest.raises(TypeError, match="use `.status` inside"):
        jax.eval_shape(lambda b: cgjax.solve(A, b).message, b)


@pytest.mark.parametrize("returned", [False, True])
def test_a_failure_stays_one_if_the_runtime_drops_the_error(returned, monkeypatch):
    monkeypatch.setattr(jax, "pure_callback", lambda _, like, sol: (sol.num_steps > 0) == returned)
    sol = cgjax.solve(A, b, max_steps=2, on_failure="ignore")
    found = jax.jit(lambda sol: failure.enforce(sol, "raise", f"Dropped, as {returned}. "))(sol)
    assert found.status == cgjax.Status.MAX_STEPS and np.isnan(found.x).all()


def test_only_a_result_in_float32_is_advised_to_use_float64():
    shift, first = np.roll(np.eye(100), 1, 0), np.eye(100)[0]
    for dtype in (np.float32, np.float64):
        A, b = shift.astype(dtype), first.astype(dtype)
        stalled = cgjax.solve(A, b, method="gmres", on_failure="ignore")
        rootless = cgjax.root(lambda x: jnp.abs(x) + 1, b[:1], on_failure="ignore")
        for sol in (stalled, rootless):
            assert sol.status == cgjax.Status.STAGNATED
            assert ("float64" in sol.message) == (dtype == np.float32)
