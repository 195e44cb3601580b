"""Conjugate gradients for JAX: matrix-free, differentiable, never silently wrong."""

import typing as _typing

from cgjax import classical, gp, implicit, operators, plot, preconditioners
from cgjax._formats import pickles as _pickles
from cgjax.core.failure import ConvergenceError, ConvergenceWarning
from cgjax.core.imports import on_demand as _on_demand
from cgjax.core.status import Status
from cgjax.linear.block import solve_block
from cgjax.linear.compat import cg
from cgjax.linear.diagnosis import check_operator
from cgjax.linear.eigen.eigenpairs import eigenpairs
from cgjax.linear.eigen.result import Eigenpairs
from cgjax.linear.least_squares import least_squares
from cgjax.linear.logdet import Estimate, logdet
from cgjax.linear.recycling.memory import recycler
from cgjax.linear.solution import Solution
from cgjax.linear.solve import solve
from cgjax.linear.stepping import init, step
from cgjax.linear.trust_region import steihaug
from cgjax.nonlinear.equations.result import Root
from cgjax.nonlinear.equations.solvers import fixed_point, root
from cgjax.nonlinear.minimize import minimize
from cgjax.nonlinear.minimum import Minimum
from cgjax.nonlinear.optimizer import nonlinear_cg, scale_by_conjugate_gradient
from cgjax.nonlinear.squares.optimizer import gauss_newton_cg
from cgjax.nonlinear.squares.result import Fit
from cgjax.nonlinear.squares.solver import nonlinear_least_squares

_pickles.register_old_modules()

if not _typing.TYPE_CHECKING:  # A type checker would take any misspelt name for such a module.
    __getattr__ = _on_demand(__name__, "integrations")

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "Eigenpairs",
    "Estimate",
    "Fit",
    "Minimum",
    "Root",
    "Solution",
    "Status",
    "cg",
    "check_operator",
    "classical",
    "eigenpairs",
    "fixed_point",
    "gauss_newton_cg",
    "gp",
    "implicit",
    "init",
    "least_squares",
    "logdet",
    "minimize",
    "nonlinear_cg",
    "nonlinear_least_squares",
    "operators",
    "plot",
    "preconditioners",
    "recycler",
    "root",
    "scale_by_conjugate_gradient",
    "solve",
    "solve_block",
    "steihaug",
    "step",
]
