"""`kernel`: a user's kernel and points as an operator."""

import dataclasses
from collections.abc import Callable

from jaxtyping import Array, ArrayLike

from cgjax._jax.cache import compiled
from cgjax.core import arguments
from cgjax.operators.kernel_matrices import offsets
from cgjax.operators.kernel_matrices.lattice import Grid, as_inputs
from cgjax.operators.kernel_matrices.matrix import MEMORY_BUDGET, KernelMatrix
from cgjax.operators.kernel_matrices.points import as_noise, check_kernel, rounded
from cgjax.operators.kernel_matrices.toeplitz import matrix_on, usable_grid


def kernel(
    k: Callable,
    X: ArrayLike | Grid,
    noise_variance: ArrayLike = 0.0,
    *,
    memory_budget: int = MEMORY_BUDGET,
) -> KernelMatrix:
    """The matrix k(xᵢ, xⱼ) + diag(noise_variance), for a symmetric `k`, as an operator.

    It is stored if it fits in `memory_budget` bytes. If not, each product computes it block by
    block, and so does the backward pass. If `X` is sharded, the devices share out the rows, and the
    budget is for each device. On a `gp.grid`, a stationary kernel's product is an FFT.

    Args:
        k: One of the kernels of `cgjax.gp`, or any function `k(x, z)` of two points.
        X, noise_variance: As for `cgjax.gp.log_marginal_likelihood`.
        memory_budget: The most bytes that the stored matrix may take.

    Example:
        >>> import cgjax
        >>> K = cgjax.operators.kernel(lambda x, z: x @ z, [1.0, 2.0], noise_variance=0.5)
        >>> print(K @ [1.0, 0.0])
        [1.5 2. ]
    """
    check_kernel(k)
    inputs = as_inputs("X", X, lambda points: points.dtype)
    inputs, n = offsets.checked("X", k, inputs, inputs), len(rounded(inputs))
    lazy = matrix_on(k, inputs, as_noise(noise_variance, n), usable_grid(k, X, inputs))
    stored = compiled(_entries, lazy, arguments.static_count("memory_budget", memory_budget))
    return dataclasses.replace(lazy, stored=stored)


def _entries(matrix: KernelMatrix, memory_budget: int) -> Array | None:
    return matrix.store(memory_budget).stored
