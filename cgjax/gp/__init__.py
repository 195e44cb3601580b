"""Gaussian processes: kernels, the likelihood, fitting and prediction."""

from cgjax._formats.posterior_file import load, save
from cgjax._formats.posterior_layouts import restore
from cgjax.gp.conditioning import condition
from cgjax.gp.covariates import LinearMean
from cgjax.gp.fitting.fit import fit
from cgjax.gp.kernels import RBF, Kernel, Linear, Matern12, Matern32, Matern52, Periodic
from cgjax.gp.likelihood import gaussian_logpdf, log_marginal_likelihood
from cgjax.gp.prediction import Posterior
from cgjax.gp.responses import Bernoulli, Poisson
from cgjax.operators.kernel_matrices.lattice import grid
from cgjax.operators.kernel_matrices.scattered import scattered

__all__ = [
    "RBF",
    "Bernoulli",
    "Kernel",
    "Linear",
    "LinearMean",
    "Matern12",
    "Matern32",
    "Matern52",
    "Periodic",
    "Poisson",
    "Posterior",
    "condition",
    "fit",
    "gaussian_logpdf",
    "grid",
    "load",
    "log_marginal_likelihood",
    "restore",
    "save",
    "scattered",
]
