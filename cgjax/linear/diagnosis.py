"""`check_operator`: is this something that CG can solve?"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from cgjax._jax.transforms import is_traced
from cgjax.core import vectors as vec
from cgjax.core.status import Status
from cgjax.core.vectors import LinearMap, Vector
from cgjax.linear.solve import solve
from cgjax.operators.coerce import as_operator, example_vector
from cgjax.operators.tracing import compiled_system


class OperatorReport(eqx.Module):
    """What `check_operator` found. A property is None if it could not be settled.

    The report is true if nothing was found wrong, and prints as its message.
    """

    linear: bool | None
    symmetric: bool | None
    positive_definite: bool | None
    message: str

    def __bool__(self) -> bool:
        return bool(self.linear and self.symmetric) and self.positive_definite is not False

    def __str__(self) -> str:
        return self.message


def check_operator(
    A: Any, b: Vector | None = None, *, key: PRNGKeyArray | None = None, max_steps: int = 2000
) -> OperatorReport:
    """Probe whether `A` is linear, symmetric (Hermitian) and positive definite.

    Call it outside `jit`. A fault that it reports is real; a pass is strong evidence, not proof.

    Args:
        A: An operator or a preconditioner, in any form that `solve` takes.
        b: Any vector that `A` acts on; only its structure is used. A matrix needs none.
        key: For the random probes. The default is a fixed key.
        max_steps: How many CG steps may be spent looking for a direction that is not positive.

    Example:
        >>> import cgjax
        >>> report = cgjax.check_operator([[2, 1], [0, 2]])
        >>> report.linear, report.symmetric
        (True, False)
    """
    A = as_operator("A", A)
    key = jax.random.key(0) if key is None else key
    like = example_vector("b", b, A)
    probe, finite, nonlinearity, asymmetry = compiled_system(_probe, A, None, like, key)
    if is_traced(finite):
        raise TypeError("`check_operator` needs concrete values. Call it outside jit and vmap.")
    # Room for rounding inside A, and still far below a fault that would upset CG.
    limit = min(256 * vec.epsilon(probe), 0.1) if vec.epsilon(probe) > 1e-10 else 1e-10
    if not finite:
        return OperatorReport(None, None, None, _NOT_FINITE)
    if nonlinearity > limit:
        return OperatorReport(False, None, None, _NOT_LINEAR.format(float(nonlinearity)))
    if asymmetry > limit:
        return OperatorReport(True, False, None, _NOT_SYMMETRIC.format(float(asymmetry)))
    return OperatorReport(True, True, *_definiteness(A, probe, max_steps))


_NOT_FINITE = "The operator is not finite: it returns NaN or infinity for a finite input."
_NOT_LINEAR = (
    "The operator is not linear: A(u − 3v) differs from A(u) − 3A(v) by {:.2g} of their size. "
    "Move any constant term, such as a boundary value or a bias, into b. Look also for nonlinear "
    "functions, and for rounding to a coarser dtype inside it."
)
_NOT_SYMMETRIC = (
    "The operator is linear but not symmetric (Hermitian): ⟨u, Av⟩ differs from ⟨Au, v⟩ by {:.2g} "
    "of their size. Look at its boundary rows, or use "
    '`solve(method="bicgstab")`.'
)


def _probe(
    A: LinearMap, _: None, like: Vector, key: PRNGKeyArray
) -> tuple[Vector, Array, Array, Array]:
    def one_pair(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        u, v = (vec.random_like(k, like) for k in jax.random.split(key))
        Au, Av = A(u), A(v)
        size = jnp.maximum(vec.norm(Au) + vec.norm(Av), jnp.finfo(vec.scalar_dtype(u)).tiny)
        defect = vec.sub(A(vec.axpy(-3, v, u)), vec.axpy(-3, Av, Au))
        # Against a random u, ⟨u, w⟩ is about ‖w‖, so this limit does not loosen with n.
        gap = jnp.abs(vec.dot(u, Av) - vec.dot(Au, v))
        return size, vec.norm(defect) / size, gap / size

    keys = jax.random.split(key, 5)
    sizes, defects, gaps = jax.lax.map(one_pair, keys[1:])
    return vec.random_like(keys[0], like), jnp.isfinite(sizes).all(), defects.max(), gaps.max()


def _definiteness(A: LinearMap, probe: Vector, max_steps: int) -> tuple[bool | None, str]:
    """CG on a random right-hand side cannot converge without meeting every sign of eigenvalue."""
    sol = solve(A, probe, max_steps=max_steps, history=True, on_failure="ignore")
    assert sol.history is not None
    opening = "The operator is linear and symmetric"
    if sol.status == Status.NOT_POSITIVE_DEFINITE:
        return False, (
            f"{opening} but not positive definite: after {sol.num_steps} steps CG met a direction "
            "v with ⟨v, Av⟩ ≤ 0, to working precision. If it is negative definite, solve with −A "
            "and −b. If it is singular, b must lie in its range. Otherwise add a multiple of the "
            'identity, or use `solve(method="minres")`.'
        )
    low, high = float(sol.history.min_eigenvalue), float(sol.history.max_eigenvalue)
    spectrum = f"Its eigenvalues span at least {low:.3g} to {high:.3g}."
    if sol.converged:
        return True, f"{opening}, and positive definite. {spectrum}"
    if sol.status == Status.SINGULAR or low < vec.epsilon(probe) * high:
        return False, (
            f"{opening} but not positive definite in this precision: it is singular or nearly so. "
            f"{spectrum} Keep b in its range, precondition it, or add a multiple of the identity."
        )
    return None, (
        f"{opening}, and {sol.num_steps} CG steps found nothing against its being positive "
        f"definite, but did not converge. {spectrum} It may need a preconditioner."
    )
