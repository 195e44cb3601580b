"""A stationary kernel on a lattice: a Toeplitz matrix, embedded in a circulant one."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.operators.kernel_matrices.lattice import Grid, Lattice, pays
from cgjax.operators.kernel_matrices.matrix import KernelMatrix, kernel_matrix
from cgjax.operators.kernel_matrices.points import Inputs, pairwise, rounded
from cgjax.operators.kernel_matrices.stationary import is_stationary


class Convolution(eqx.Module):
    """Sums of k(x − z)·weight(z) over nodes z, at nodes x, with no wrap-around."""

    spectrum: Float[Array, "*frequencies"]
    shape: tuple[int, ...] = eqx.field(static=True)
    padded: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, k: Callable, lattice: Lattice, dtype: np.dtype) -> None:
        from scipy.fft import next_fast_len  # Slow to import.

        self.shape = lattice.shape
        self.padded = tuple(next_fast_len(2 * size - 1, real=True) for size in lattice.shape)
        axes = (
            jnp.asarray(np.fft.fftfreq(size, 1 / size) * spacing, dtype)
            for size, spacing in zip(self.padded, lattice.spacing, strict=True)
        )
        lags = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(self.padded))
        values = pairwise(k, jnp.zeros_like(lags[:1]), lags).reshape(self.padded)
        self.spectrum = jnp.fft.rfftn(values).real  # A symmetric kernel is even.

    def __call__(
        self, weights: Float[Array, " n"], sources: Int[Array, "n d"], targets: Int[Array, "m d"]
    ) -> Float[Array, " m"]:
        def flat(cells: Array) -> Array:
            return jnp.ravel_multi_index(tuple(cells.T), self.shape, mode="clip")

        field = jnp.zeros(math.prod(self.shape), weights.dtype).at[flat(sources)].add(weights)
        # Each axis is padded only for its own transform, which spares those of rows of zeros.
        waves = jnp.fft.rfft(field.reshape(self.shape), self.padded[-1])
        for axis, size in enumerate(self.padded[:-1]):
            waves = jnp.fft.fft(waves, size, axis)
        waves = jnp.multiply(*vec.promoted(waves, self.spectrum))
        for axis, size in reversed(list(enumerate(self.shape[:-1]))):
            waves = lax.slice_in_dim(jnp.fft.ifft(waves, axis=axis), 0, size, axis=axis)
        return jnp.fft.irfft(waves, self.padded[-1])[..., : self.shape[-1]].ravel()[flat(targets)]


class ToeplitzMatrix(KernelMatrix):
    """A kernel matrix whose product is an FFT."""

    convolution: Convolution
    cells: Int[Array, "n d"]

    def __call__(self, v: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        v = arguments.as_array("v", v)
        if v.ndim == 2:
            return super().__call__(v)
        if jnp.iscomplexobj(v):
            return jnp.asarray(self(v.real), v.dtype) + 1j * jnp.asarray(self(v.imag), v.dtype)
        v, noise = vec.promoted(v, self.noise)
        return self.convolution(v, self.cells, self.cells) + noise * v

    def store(self, memory_budget: int) -> KernelMatrix:
        return self


def matrix_on(k: Callable, X: Inputs, noise: Array, grid: Grid | None) -> KernelMatrix:
    """The operator, not stored. A `grid` must be that of `X`, and `k` must then be stationary."""
    K = kernel_matrix(k, X, noise)
    if grid is None:
        return K
    convolution = Convolution(k, grid.lattice, K.X.dtype)
    return ToeplitzMatrix(K.k, K.X, K.noise, None, convolution, grid.cells)


def usable_grid(k: Callable, given: Any, X: Inputs) -> Grid | None:
    """The user's points as `given`, if they are a grid on which `k` can take an FFT that pays."""
    if not isinstance(given, Grid) or not pays(given.lattice.shape, len(given) ** 2):
        return None
    return given if is_stationary(k, given.shape[1], rounded(X).dtype) else None
