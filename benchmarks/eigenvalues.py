"""`eigenpairs` on a Laplacian beside SciPy's LOBPCG, and on a network's Hessian beside JAX's."""

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import scipy.sparse.linalg
from harness import poisson, race, record, timed
from jax.experimental.sparse.linalg import lobpcg_standard
from jax.flatten_util import ravel_pytree

import cgjax

jax.config.update("jax_enable_x64", True)
KEY, RTOL = jax.random.key(0), 1e-6


def worst(A, values, rows):
    """The largest ‖Av − λv‖/|λ|."""
    return max(np.linalg.norm(A(v) - u * v) / abs(u) for u, v in zip(values, rows, strict=True))


def products(steps, k):
    """Ours. The true residuals take two blocks: after the start, and after each run of steps."""
    runs = 1 + jnp.ceil(jnp.log2(jnp.maximum(steps / 32, 1)))
    return (k + 1) * (1 + steps + 2 * (1 + runs))


def laplacian(side=256, k=8):
    line = 4 * np.sin(np.arange(1, k + 1) * np.pi / (2 * side + 2)) ** 2
    exact = np.sort(np.add.outer(line, line).ravel())[:k]

    @jax.jit
    def ours(like):
        M = cgjax.preconditioners.multigrid(poisson, like=like)
        options = {"like": like, "which": "smallest", "preconditioner": M, "rtol": RTOL}
        eig = cgjax.eigenpairs(poisson, k, key=KEY, **options)
        return eig.values, eig.vectors, products(eig.num_steps, k)

    def theirs():
        A, widths = pyamg.gallery.poisson((side, side), format="csr"), []
        M = pyamg.ruge_stuben_solver(A).aspreconditioner()
        X = np.random.default_rng(0).standard_normal((side**2, k))
        options = {"M": M, "tol": 2 * RTOL * exact[0], "largest": False, "maxiter": 200}
        values, X = scipy.sparse.linalg.lobpcg(
            lambda X: widths.append(X.shape[1]) or A @ X, X, **options
        )
        return values, X.T.reshape(k, side, side), sum(widths)

    like = jnp.zeros((side, side))
    for *row, values in rows({"cgjax": lambda: ours(like), "SciPy, pyamg": theirs}, poisson):
        np.testing.assert_allclose(values, exact, rtol=RTOL)
        yield [f"the {k} smallest of a {side}² Laplacian", *row]


def hessian(k=5):
    rng = np.random.default_rng(0)
    X, labels = rng.standard_normal((512, 32)), np.eye(10)[rng.integers(0, 10, 512)]
    shapes = [(32, 64), (64, 64), (64, 10)]
    weights = [jnp.asarray(rng.standard_normal(shape) / shape[0] ** 0.5) for shape in shapes]
    flat, unflatten = ravel_pytree(weights)

    def loss(flat):
        first, second, last = unflatten(flat)
        logits = jnp.tanh(jnp.tanh(X @ first) @ second) @ last
        return -jnp.mean(jnp.sum(labels * jax.nn.log_softmax(logits), axis=1))

    H = jax.jit(jax.linearize(jax.grad(loss), flat)[1])

    @jax.jit
    def ours():
        eig = cgjax.eigenpairs(H, k, key=KEY, like=flat, rtol=RTOL)
        return eig.values, eig.vectors, products(eig.num_steps, k)

    @jax.jit(static_argnums=0)
    def theirs(steps):
        start = jax.random.normal(KEY, (len(flat), k))
        values, V, _ = lobpcg_standard(jax.vmap(H, 1, 1), start, steps, 0.0)
        return values, V.T, k + 4 * k * steps  # It multiplies the whole basis, and then X again.

    # Its own test is far looser, so it gets the fewest steps that are accurate enough.
    low, high = 1, 129
    while high - low > 1:
        enough = worst(H, *theirs(middle := (low + high) // 2)[:2]) <= RTOL
        low, high = (low, middle) if enough else (middle, high)
    jax.clear_caches()
    found = list(rows({"cgjax": ours, "JAX": lambda: theirs(high)}, H))
    np.testing.assert_allclose(found[0][-1], found[1][-1], rtol=RTOL)
    return [[f"the {k} largest of a Hessian, n = {len(flat):,}", *row[:-1]] for row in found]


def rows(ways, A):
    first = {name: timed(way) for name, way in ways.items()}
    seconds = race(ways, 3, warm=False)
    for name, ((values, vectors, count), cold) in first.items():
        residual = f"{worst(A, values, vectors):.0e}"
        yield [name, residual, int(count), f"{cold:.1f}", f"{seconds[name]:.2f}", values]


if __name__ == "__main__":
    header = ["problem", "solver", "residual", "products", "first call, s", "later calls, s"]
    record("eigenpairs", header, [*laplacian(), *hessian()], "scipy", "pyamg")
