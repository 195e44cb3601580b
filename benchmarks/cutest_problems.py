"""The CUTEst problems of sif2jax, free or with bounds, exported once as it is slow to import."""

import csv

import jax
import numpy as np
from harness import CACHE, data, record

jax.config.update("jax_enable_x64", True)
FREE, BOUNDED, SINGLE = (CACHE / f"cutest{part}" for part in ("", "-bounded", "-float32"))


def peers():
    """The tuning problems by name, with the calls that each peer needs."""
    with data("cutest.csv").open() as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def names(folder=FREE):
    if not folder.exists():
        _export(folder)
    return sorted(path.stem for path in folder.glob("*.bin"))


def _export(folder):
    import sif2jax

    free = folder != BOUNDED
    kind = "unconstrained" if free else "bounded"
    partial = folder.with_suffix(".partial")
    partial.mkdir(parents=True, exist_ok=True)
    for problem in getattr(sif2jax, f"{kind}_minimisation_problems"):
        x0 = np.asarray(problem.y0, np.float32 if folder == SINGLE else float)
        with jax.enable_x64(folder != SINGLE):
            exported = jax.export.export(jax.jit(lambda x, p=problem: p.objective(x, p.args)))(x0)
            (partial / f"{problem.name}.bin").write_bytes(exported.serialize(vjp_order=2))
        np.save(partial / f"{problem.name}.npy", x0 if free else np.stack([x0, *problem.bounds]))
    partial.rename(folder)


def _read(folder, name):
    call = jax.export.deserialize(bytearray((folder / f"{name}.bin").read_bytes())).call
    return call, np.load(folder / f"{name}.npy")


def load_bounded(name):
    """The objective, its start inside the box, and the bounds."""
    call, (x0, *bounds) = _read(BOUNDED, name)
    return call, np.clip(x0, *bounds), tuple(bounds)


def single(name):
    """The objective and its start, in float32."""
    return _read(SINGLE, name)


def load(name):
    """The objective, its start, and its tolerance on the gradient's largest entry."""
    call, x0 = _read(FREE, name)

    # An exported function has reverse mode only. These rules give it Hessian-vector products.
    @jax.custom_jvp
    def gradient(x):
        return jax.grad(call)(x)

    @jax.custom_jvp
    def fun(x):
        return call(x)

    gradient.defjvps(lambda v, _, x: jax.vjp(jax.grad(call), x)[1](v)[0])
    fun.defjvps(lambda v, _, x: (gradient(x) * v).sum())
    return fun, x0, max(1e-6, 1e-12 * float(abs(jax.jit(gradient)(x0)).max()))


def record_calls(name, problems, counts, *peers):
    """Each problem's calls. An empty cell is a problem that was not solved."""
    cells = ([f"{n:.0f}" if np.isfinite(n) else "" for n in calls] for calls in counts.values())
    record(f"{name}-problems", ["problem", *counts], zip(problems, *cells, strict=True), *peers)
