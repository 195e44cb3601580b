"""`gauss_newton_cg` in optax."""

import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from problems import normal, relative_error

import cgjax
from cgjax import Status

A, b = normal((30, 4)), normal(30, 1)
X = np.random.default_rng(0).uniform(-1, 1, (300, 2))
Y = np.sin(2 * X[:, 0]) * X[:, 1]
slow = pytest.mark.slow


def linear(w, A=A, b=b):
    return A @ w - b


def stepper(opt, f):
    @jax.jit
    def step(w, state, **batch):
        grad = jax.grad(lambda w: jnp.mean(jnp.abs(f(w, **batch)) ** 2))(w)
        updates, state = opt.update(grad, state, w, residual_fn=f, **batch)
        return optax.apply_updates(w, updates), state

    return step


def train(opt, f, w, steps):
    step, state = stepper(opt, f), opt.init(w)
    for _ in range(steps):
        w, state = step(w, state)
    return w, state


def network():
    model = eqx.nn.MLP(2, "scalar", 24, 2, jnp.tanh, key=jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_inexact_array)
    return params, lambda params: jax.vmap(eqx.combine(params, rest))(X) - Y


def test_it_reaches_the_minimum_and_stays_there():
    w, state = train(cgjax.gauss_newton_cg(), linear, jnp.zeros(4), 200)
    x, (squares,), *_ = np.linalg.lstsq(A, b)
    assert relative_error(w, x) < 1e-13 and state.value == pytest.approx(squares / 2)
    assert state.count == 200 and state.status == Status.STAGNATED


def test_a_bad_batch_changes_nothing_and_a_saved_state_goes_on():
    opt, w = cgjax.gauss_newton_cg(), jnp.zeros(4)
    step = stepper(opt, linear)
    same, state = step(w, opt.init(w), b=b * np.nan)
    assert state.status == Status.NON_FINITE and (same == w).all()
    w, state = step(w, state, b=b)
    assert state.status == Status.RUNNING and relative_error(w, np.linalg.lstsq(A, b)[0]) < 0.02
    eqx.tree_serialise_leaves(file := io.BytesIO(), state)
    file.seek(0)
    for copy in pickle.loads(pickle.dumps(state)), eqx.tree_deserialise_leaves(file, opt.init(w)):
        assert eqx.tree_equal(step(w, copy, b=b), step(w, state, b=b))


def test_bad_input():
    opt, w = cgjax.gauss_newton_cg(), jnp.zeros(4)
    with pytest.raises(TypeError, match="missing `residual_fn`"):
        opt.update(w, opt.init(w), w)
    with pytest.raises(ValueError, match="`updates` must have the shape"):
        opt.update(w[1:], opt.init(w), w, residual_fn=linear)
    with pytest.raises(TypeError, match="must return the residuals"):
        opt.update(w, opt.init(w), w, residual_fn=lambda w: jnp.sum(linear(w) ** 2))
    with pytest.raises(ValueError, match="`max_cg_steps` must be at least 1"):
        cgjax.gauss_newton_cg(max_cg_steps=0)
    assert opt.update({}, opt.init({}), {}, residual_fn=linear)[0] == {}


@slow
def test_in_a_chain_with_a_frozen_leaf():
    frozen = optax.freeze({"free": False, "fixed": True})
    opt = optax.chain(frozen, optax.clip(1e-3), cgjax.gauss_newton_cg(), optax.scale(0.5))
    start = {"free": jnp.zeros(3), "fixed": jnp.ones(1)}
    w, _ = train(opt, lambda w: linear(jnp.r_[w["free"], w["fixed"]]), start, 50)
    assert w["fixed"] == 1
    assert relative_error(w["free"], np.linalg.lstsq(A[:, :3], b - A[:, 3])[0]) < 1e-9


@slow
def test_complex_parameters():
    C, c = A + 1j * normal((30, 4), 2), b + 1j
    w, _ = train(cgjax.gauss_newton_cg(), lambda w: C @ w - c, jnp.zeros(4, complex), 10)
    assert relative_error(w, np.linalg.lstsq(C, c)[0]) < 1e-10


@slow
def test_a_repeated_call_outside_jit_compiles_nothing(compiles):
    opt, w = cgjax.gauss_newton_cg(), jnp.ones(4)
    state = opt.init(w)
    for k in range(3):
        compiles.clear()
        _, state = opt.update(w, state, w, residual_fn=lambda w, k=k: linear(w, b=b + k))
        assert bool(compiles) == (k == 0)


@slow
def test_sampled_rows_make_a_network_converge():
    params, f = network()
    default, plain = (
        train(cgjax.gauss_newton_cg(num_rows=k), f, params, 60)[1].value for k in (None, 0)
    )
    assert default < 1e-5 and default < plain / 10


@slow
def test_a_network_in_float32(float32):
    params, f = network()
    params, state = train(cgjax.gauss_newton_cg(), f, params, 60)
    assert state.value.dtype == np.float32 and np.abs(f(params)).max() < 1e-3


@slow
def test_small_noisy_batches_are_not_interpolated():
    opt, w, truth, errors = cgjax.gauss_newton_cg(), jnp.zeros(20), normal(20), []
    step, state = stepper(opt, linear), opt.init(w)
    for k in range(400):
        rows = normal((20, 20), k + 1)  # To fit one of these exactly is to amplify its noise.
        w, state = step(w, state, A=rows, b=rows @ truth + 0.1 * normal(20, k + 1000))
        errors.append(relative_error(w, truth))
    assert np.mean(errors[200:]) < 0.03


@slow
def test_orbax_restores_the_state(tmp_path):
    opt = cgjax.gauss_newton_cg()
    w, state = train(opt, linear, jnp.zeros(4), 2)
    with orbax.checkpoint.StandardCheckpointer() as saver:
        saver.save(tmp_path / "state", state)
        saver.wait_until_finished()
        assert eqx.tree_equal(saver.restore(tmp_path / "state", opt.init(w)), state)


@slow
def test_a_jacobian_that_shrinks_by_many_decades(float32):
    w, _ = train(cgjax.gauss_newton_cg(), lambda w: jnp.exp(w) - 2, jnp.array([25.0, 24.0]), 150)
    np.testing.assert_allclose(w, np.log(2), rtol=1e-5)
