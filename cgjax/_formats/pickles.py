"""A pickle names each class by its module. This keeps the names of earlier releases importable."""

import importlib
import sys

_MOVED = {
    # The optimisers' states.
    "nonlinear.checkpoint": "_formats.optimizer_state",
    "nonlinear.direction": "_formats.optimizer_state",
    "nonlinear.metric": "_formats.optimizer_state",
    "nonlinear.step": "_formats.optimizer_state",
    "nonlinear.stopping": "_formats.optimizer_state",
    # Posteriors.
    "gp.posterior": "_formats.posterior_layouts",
    "linear.settings": "_formats.posterior_layouts",
    "linear.staged": "linear.controls",
    "operators.lattice": "operators.kernel_matrices.lattice",
    "operators.neighbors": "operators.kernel_matrices.neighbors",
    "operators.points": "operators.kernel_matrices.points",
    # Operators and preconditioners.
    "operators.chain": "operators.sparse_formats.chain",
    "operators.kernel_matrix": "operators.kernel_matrices.matrix",
    "operators.layouts": "operators.sparse_formats.layouts",
    "operators.offsets": "operators.kernel_matrices.offsets",
    "operators.ordering": "operators.sparse_formats.ordering",
    "operators.packing": "operators.sparse_formats.packing",
    "operators.sparse_matrix": "operators.sparse_formats.matrix",
    "operators.stencil": "preconditioners.grids.stencil",
    "operators.toeplitz": "operators.kernel_matrices.toeplitz",
    "operators.torus": "preconditioners.grids.torus",
}


def register_old_modules() -> None:
    """No new module may take one of these names."""
    for old, new in _MOVED.items():
        sys.modules[f"cgjax.{old}"] = importlib.import_module(f"cgjax.{new}")
