"""A posterior as a file: a NumPy `.npz` archive of arrays, with a header in JSON and no code."""

import json
import os
import zipfile
from collections.abc import Callable
from contextlib import nullcontext
from typing import IO, Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cgjax._formats.output import replacing
from cgjax._formats.posterior_layouts import with_factor, with_new_budget
from cgjax._jax.cache import compiled
from cgjax._jax.placement import gathered
from cgjax._jax.transforms import is_traced
from cgjax.gp import kernels
from cgjax.gp.covariates import LinearMean
from cgjax.gp.data import mean_at
from cgjax.gp.local import LocalPosterior
from cgjax.gp.prediction import Posterior
from cgjax.gp.resources import Resources
from cgjax.gp.solver import Solver
from cgjax.linear.controls import Controls
from cgjax.operators.kernel_matrices.lattice import Grid, Lattice
from cgjax.operators.kernel_matrices.neighbors import Pattern
from cgjax.operators.kernel_matrices.points import Inputs, Split, pairwise
from cgjax.operators.kernel_matrices.scattered import Cells

File: TypeAlias = str | os.PathLike | IO[bytes]

_KIND, _VERSION = "cgjax.gp.Posterior", 2  # Version 2 adds cells, a likelihood and a linear mean.
_CHECK_POINTS = 8  # points, whose kernel and mean are saved, to check the code that a user supplies
# Another device may round those values differently: by this share of their range, and so many ε.
_SAME_CODE, _ROUNDING = 1e-4, 64


def save(file: File, posterior: Posterior) -> None:
    """Write a posterior. `load` opens it with no template or pickle.

    Args:
        file: A path, or a binary file.
        posterior: From `condition` or `fit`.
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"`posterior` must come from `condition` or `fit`, not be a {type(posterior).__name__}."
        )
    if is_traced(posterior) or posterior.status.ndim:
        raise ValueError("`posterior` must be a single one, outside `jit` and `vmap`.")
    header, groups = _header(posterior), _groups(posterior)
    arrays = {f"{name}.{k}": np.asarray(u) for name, us in groups.items() for k, u in enumerate(us)}
    header["counts"] = {name: len(group) for name, group in groups.items()}
    contents: dict = {"header": json.dumps(header), **arrays}
    with replacing(file) if isinstance(file, str | os.PathLike) else nullcontext(file) as stream:
        np.savez(stream, **contents)


def load(file: File, *, kernel: Callable | None = None, mean: Callable | None = None) -> Posterior:
    """Open what `save` wrote. It factors the kernel matrix again, as `condition` did.

    Args:
        file: A path, or a binary file.
        kernel, mean: A file holds no code, so if either had code of your own, pass one that is
            built in the same way. It gets the saved parameters, and is checked on saved values.

    Example:
        >>> import io, jax, cgjax
        >>> post = cgjax.gp.condition(cgjax.gp.RBF(), [0.0], [2.0], 1.0, key=jax.random.key(0))
        >>> cgjax.gp.save(file := io.BytesIO(), post)
        >>> print(cgjax.gp.load(io.BytesIO(file.getvalue())).predict_mean([0.0]).round(2))
        [1.]
    """
    header, groups = _read(file)
    kernel = _restored("kernel", header["kernel"], kernel, groups["kernel"])
    mean = _named(_restored("mean", header["mean"], mean, groups["mean"]), header.get("covariates"))
    X = Split(*groups["X"]) if len(groups["X"]) == 2 else groups["X"][0]
    found = compiled(_check_values, kernel, mean, X)
    for name, values, saved in zip(("kernel", "mean"), found, groups["witnesses"], strict=True):
        if not _are_same(np.asarray(values), np.asarray(saved)):
            raise ValueError(f"`{name}` does not give the values of the one that was saved.")
    (weights,), (noise,), grid = groups["weights"], groups["noise"], None
    if groups["grid"]:
        (cells, *pattern), lattice = groups["grid"], Lattice(*map(tuple, header["lattice"]))
        grid = Grid(cells, Pattern(*pattern), lattice, weights.dtype)
    if "columns" not in header:  # Format 2
        header |= {"columns": None, "resources": with_new_budget(header["resources"])}
    resources = Resources(**header["resources"], grid=grid)
    limits = header["rtol"], 0.0, header["max_steps"]
    controls = Controls.checked(len(weights), *limits, header["on_failure"])
    model = (kernel, noise, mean, next(iter(groups["fit_values"]), None))
    status, steps, norm, tolerance = groups["verdict"]
    columns = header["columns"]
    solver = Solver.new(controls, resources, columns and tuple(columns))
    kind = LocalPosterior if groups.get("cells") else Posterior
    if kind is LocalPosterior:
        solver = solver.holding(Cells(*groups["cells"]), kernel, noise)
    fields = (*model, X, weights, solver, header.get("likelihood"))
    return with_factor(kind(status, steps, norm, tolerance, *fields))


def _header(post: Posterior) -> dict:
    options, resources = post._solver.controls.forward, post._solver.resources
    names = ("rank", "memory_budget", "neighbors", "method")
    linear = isinstance(post.mean, LinearMean)
    mean = "linear" if linear else "zero" if post.mean is None else "constant"
    return {
        "kind": _KIND,
        # The least that can read it.
        "version": 2 if linear or post._likelihood or isinstance(post, LocalPosterior) else 1,
        "kernel": _formula(post.kernel),
        "mean": None if callable(post.mean) else mean,
        "covariates": post.mean.columns if linear else None,
        "likelihood": post._likelihood,
        "resources": {name: getattr(resources, name) for name in names},
        "lattice": None if resources.grid is None else resources.grid.lattice,
        "rtol": None if options.rtol is None else float(options.rtol),
        "max_steps": None if options.max_steps is None else int(options.max_steps),
        "on_failure": options.on_failure,
        "columns": post._solver.columns,
    }


def _groups(post: Posterior) -> dict[str, list]:
    groups = {
        "verdict": (post.status, post.num_steps, post.residual_norm, post.tolerance),
        "kernel": post.kernel,
        "mean": post.mean,
        "noise": post.noise_variance,
        "fit_values": post.fit_values,
        "X": post._X,
        "weights": post._weights,
        "grid": post._solver.resources.grid,
        "cells": post._solver.M if isinstance(post, LocalPosterior) else None,
        "witnesses": compiled(_check_values, post.kernel, post.mean, post._X),
    }
    return {name: list(filter(_is_saved, jax.tree.leaves(tree))) for name, tree in groups.items()}


def _is_saved(leaf: Any) -> bool:
    """NumPy has no names for other dtypes, such as that of keys. Those come with a user's code."""
    return eqx.is_array(leaf) and isinstance(leaf.dtype, np.dtype) and leaf.dtype.kind in "biufc"


def _check_values(kernel: Callable, mean: Any, X: Inputs) -> tuple[Array, Array]:
    X = jax.tree.map(lambda u: u[:: -(-len(u) // _CHECK_POINTS)], gathered(X))
    # Close pairs too, since all others may be uncorrelated under both of two kernels.
    near = jax.tree.map(lambda u: jnp.vstack([u + 4.0**-k * (u[::-1] - u) for k in range(8)]), X)
    return pairwise(kernel, X, near), mean_at(None if isinstance(mean, LinearMean) else mean, X)


def _are_same(values: np.ndarray, saved: np.ndarray) -> bool:
    """Measured against their range, since an offset would hide a difference."""
    finite = saved[np.isfinite(saved)]
    room = _SAME_CODE * np.ptp(finite) if finite.size else 0
    return np.allclose(values, saved, _ROUNDING * np.finfo(saved.dtype).eps, room, equal_nan=True)


def _formula(kernel: Any) -> list | None:
    """Its class, and those of its parts. None if any is not ours."""
    parts = [_formula(part) for part in getattr(kernel, "_parts", ())]
    ours = type(kernel) in kernels.BY_NAME.values() and None not in parts
    return [type(kernel).__name__, *parts] if ours else None


def _built(formula: Any) -> Any:
    if isinstance(formula, str):
        return {"zero": None, "constant": np.zeros(()), "linear": LinearMean(np.zeros(1))}[formula]
    name, *parts = formula
    return kernels.BY_NAME[name](*(map(_built, parts) if parts else [1.0]))


def _restored(name: str, formula: Any, given: Any, arrays: list) -> Any:
    if formula is None and not callable(given):
        raise ValueError(
            f"The saved {name} has code of your own, which a file does not hold. Pass one that is "
            f"built in the same way, as `{name}=`."
        )
    leaves, structure = jax.tree.flatten(_built(formula) if given is None else given)
    slots = [leaf for leaf in leaves if _is_saved(leaf)]
    if len(slots) != len(arrays):
        raise ValueError(
            f"`{name}` holds {len(slots)} arrays, but the saved one had {len(arrays)}."
        )
    saved = iter(arrays)
    return jax.tree.unflatten(structure, [next(saved) if _is_saved(u) else u for u in leaves])


def _named(mean: Any, columns: list | None) -> Any:
    return mean._with(columns=tuple(columns)) if columns else mean


def _read(file: File) -> tuple[dict, dict[str, list]]:
    """The header, and the arrays by group."""
    if isinstance(file, str | os.PathLike):
        with open(file, "rb") as stream:
            return _read(stream)
    try:
        with np.lib.npyio.NpzFile(file) as archive:
            header = json.loads(str(archive["header"]))
            known = header["kind"] == _KIND and header["version"] <= _VERSION
            counts = header["counts"] if known else {}
            groups = {
                name: [archive[f"{name}.{k}"] for k in range(n)] for name, n in counts.items()
            }
    except (
        zipfile.BadZipFile,
        KeyError,
        ValueError,
        TypeError,
        EOFError,
        OSError,
        RuntimeError,
    ) as error:
        raise ValueError(
            "`file` is damaged, or was not written by `gp.save`. Open a pickle with `pickle.load`, "
            "and what Equinox or orbax wrote with `gp.restore`."
        ) from error
    if not known:
        raise ValueError(
            f"`file` is a {header['kind']} of version {header['version']}, but this cgjax reads a "
            f"{_KIND} up to version {_VERSION}. Upgrade cgjax."
        )
    if jax.dtypes.canonicalize_dtype(dtype := groups["weights"][0].dtype) != dtype:
        raise ValueError(
            f"`file` holds a posterior in {dtype}. Enable `jax_enable_x64` to open it."
        )
    return header, jax.tree.map(jnp.asarray, groups)
