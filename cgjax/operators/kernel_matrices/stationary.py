"""Whether a kernel depends only on x − z, proved from its trace.

Trying it on sample points would not do: a kernel can be stationary at one value of a parameter, and
its derivative there would be wrong.
"""

from collections.abc import Callable

import jax
import numpy as np

from cgjax._jax.cache import on_device
from cgjax._jax.closure import Closure
from cgjax._jax.differences import only_subtracts
from cgjax.operators.kernel_matrices.points import can_take_split, pairwise


def is_stationary(k: Callable, d: int, dtype: np.dtype) -> bool:
    """True only if `k` uses its points in no way but to subtract them."""
    if can_take_split(k):  # Ours, which subtract first; or a sum or a product.
        return all(is_stationary(part, d, dtype) for part in getattr(k, "_parts", ()))
    point = jax.ShapeDtypeStruct((1, d), dtype)
    return only_subtracts(Closure(lambda x, z: pairwise(on_device(k), x, z), point, point))
