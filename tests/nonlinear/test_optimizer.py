import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import normal, relative_error, rosenbrock, spd

import cgjax

START = np.array([-1.2, 1.0])


def train(opt, loss, params, steps, state=None, cached=True, conjugate=False, **extra):
    """The loop from optax's L-BFGS manual, as a scan, which insists on unchanging types."""

    def step(carry, _):
        params, state = carry
        if cached:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state, **extra)
        else:
            value, grad = jax.value_and_grad(loss)(params, **extra)
        grad = optax.tree.conj(grad) if conjugate else grad
        updates, state = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **extra
        )
        return (optax.apply_updates(params, updates), state), updates

    return jax.lax.scan(step, (params, opt.init(params) if state is None else state), length=steps)


@pytest.mark.parametrize(
    ("dtype", "memory", "cached"), [(np.float32, 0, True), (np.float64, 5, False)]
)
def test_replaces_lbfgs_and_then_stands_still(dtype, memory, cached):
    def loss(p, shift):
        return rosenbrock(p["w"] - shift)

    opt, start = cgjax.nonlinear_cg(memory=memory), {"w": jnp.asarray(START, dtype)}
    (params, state), updates = train(opt, loss, start, 150, cached=cached, shift=0.3)
    np.testing.assert_allclose(params["w"], 1.3, atol=1e-4)
    assert not updates["w"][-20:].any() and state.status == cgjax.Status.CONVERGED
    assert optax.tree.get(state, "count") == 150
    types = [jax.tree.map(jax.typeof, s) for s in (opt.init(start), state)]
    assert types[0] == types[1]


def test_takes_the_steps_of_minimize():
    (params, state), _ = train(cgjax.nonlinear_cg(), rosenbrock, START, 8)
    sol = cgjax.minimize(rosenbrock, START, max_steps=8, on_failure="ignore")
    np.testing.assert_allclose(params, sol.x, rtol=1e-7)
    np.testing.assert_allclose(state.grad, jax.grad(rosenbrock)(params), rtol=1e-9)
    assert state.num_evals == sol.num_evals - 1


def test_goes_on_when_the_batch_changes():
    opt = cgjax.nonlinear_cg()

    def loss(w, target):
        return jnp.cosh(w - target).sum()

    run = jax.jit(lambda w, s, t, k=40: train(opt, loss, w, k, s, cached=False, target=t)[0])
    params, state = START, opt.init(START)
    for target in (1.0, np.nan, -2.0):
        before = params
        params, state = run(params, state, target)
        np.testing.assert_allclose(params, before if np.isnan(target) else target, atol=1e-7)
        assert (state.status == cgjax.Status.NON_FINITE) == np.isnan(target)


@pytest.mark.parametrize("conjugate", [False, True])
def test_complex_gradients_conjugated_or_not(conjugate):
    H, c = spd(4, dtype=np.complex128), normal(4, 1, np.complex128)

    def loss(z):
        return (z.conj() @ (H @ z / 2 - c)).real

    (z, _), _ = train(cgjax.nonlinear_cg(), loss, 0 * c, 12, conjugate=conjugate)
    assert relative_error(z, np.linalg.solve(H, c)) < 1e-8


def test_a_frozen_parameter_stays():
    opt = optax.chain(optax.freeze({"a": True, "b": False}), cgjax.nonlinear_cg())
    (p, _), _ = train(opt, lambda p: (p["a"] - p["b"]) ** 2 + p["a"] ** 2, {"a": 2.0, "b": 0.0}, 5)
    assert p["a"] == 2 and p["b"] == pytest.approx(2)


def test_a_missing_argument_is_named():
    opt = cgjax.nonlinear_cg()
    with pytest.raises(TypeError, match="missing `value_fn`"):
        opt.update(START, opt.init(START), START, value=1.0, grad=START)


@pytest.mark.parametrize(
    "search",
    [
        optax.scale_by_zoom_linesearch(20, curv_rtol=0.1),
        optax.scale_by_backtracking_linesearch(40, store_grad=True),
    ],
)
def test_the_direction_chains_with_optax_line_searches(search):
    opt = optax.chain(cgjax.scale_by_conjugate_gradient(), optax.scale(-1), search)
    (params, _), _ = train(opt, rosenbrock, START, 1000)
    np.testing.assert_allclose(params, 1, atol=1e-5)


def test_the_direction_is_the_textbook_one():
    transform = cgjax.scale_by_conjugate_gradient(method="fletcher-reeves")
    g0, g1 = np.array([2.0, 0.0]), np.array([0.5, 1.0])
    first, state = transform.update(g0, transform.init(g0))
    second, _ = transform.update(g1, state)
    np.testing.assert_allclose([first, second], [g0, g1 + g1 @ g1 / (g0 @ g0) * g0])


@pytest.mark.parametrize("memory", [0, 2])
def test_a_stored_checkpoint_resumes(memory):
    """The file holds the state after 6 steps, in format 1. Never regenerate it: migrate it."""
    stored = json.loads((Path(__file__).parent / "checkpoint-1.json").read_text())[str(memory)]
    opt = cgjax.nonlinear_cg(memory=memory)
    paths, structure = jax.tree.flatten_with_path((START, opt.init(START)))
    assert [jax.tree_util.keystr(path) for path, _ in paths] == list(stored)
    params, state = structure.unflatten(
        jnp.asarray(value, leaf.dtype)
        for (_, leaf), value in zip(paths, stored.values(), strict=True)
    )
    (params, state), _ = train(opt, rosenbrock, params, 60, state)
    np.testing.assert_allclose(params, 1, atol=1e-8)


@pytest.mark.parametrize("memory", [0, 5])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_frozen_parameters_stay_and_the_others_reach_their_minimum(memory, start):
    H, c = spd(8, 100), np.r_[np.zeros(3), normal(5)]

    def loss(p):
        x = jnp.concatenate([p["a"], p["b"]])
        return x @ H @ x / 2 - c @ x

    opt = optax.chain(optax.freeze({"a": True, "b": False}), cgjax.nonlinear_cg(memory=memory))
    first = {"a": np.full(3, start), "b": np.zeros(5)}
    (p, state), _ = train(opt, loss, first, 60)
    assert np.array_equal(p["a"], first["a"]) and state[1].status == cgjax.Status.CONVERGED
    assert relative_error(p["b"], np.linalg.solve(H[3:, 3:], c[3:] - H[3:, :3] @ first["a"])) < 1e-8


@pytest.mark.parametrize("make", [cgjax.nonlinear_cg, cgjax.scale_by_conjugate_gradient])
def test_a_partition_with_no_leaves(make):
    opt = optax.partition({"cg": make(), "sgd": optax.sgd(0.25)}, {"w": "sgd"})
    (p, _), _ = train(opt, lambda p: p["w"] ** 2, {"w": 4.0}, 2, cached=False)
    assert p["w"] == 1


def test_injected_hyperparameters_work_or_name_the_cure():
    def first_update(static_args):
        opt = optax.inject_hyperparams(cgjax.nonlinear_cg, static_args)(gtol=1e-6)
        extra = {"value": 9.0, "grad": jnp.array(6.0), "value_fn": jnp.square}
        x = jnp.array(3.0)
        return jax.jit(lambda state: opt.update(2 * x, state, x, **extra))(opt.init(x))[0]

    with pytest.raises(TypeError, match=r"static_args=\('memory',\)"):
        first_update(())
    assert first_update(("memory",)) == pytest.approx(-3)
