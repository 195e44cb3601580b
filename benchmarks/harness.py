"""What the benchmarks share: timing, tables, and where the data and the results live."""

import concurrent.futures
import csv
import importlib.metadata
import multiprocessing
import os
import platform
import re
import statistics
import sys
import time
from pathlib import Path

import jax

ROOT = Path(__file__).resolve().parent.parent
CACHE = ROOT / "benchmarks" / ".cache"
RESULTS = ROOT / "docs" / "results"


def data(*parts):
    if "CGJAX_DATA" not in os.environ:
        sys.exit("Set CGJAX_DATA to the folder of test data (see docs/performance.md).")
    return Path(os.environ["CGJAX_DATA"]).joinpath(*parts)


def timed(fun, *args):
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(fun(*args))
    return result, time.perf_counter() - start


def compile_timed(fun, *args):
    """The compiled program, and the seconds that tracing, lowering and compiling took."""
    return timed(lambda: jax.jit(lambda *a: fun(*a)).lower(*args).compile())


def race(runners, rounds=5, warm=True):
    """Median seconds of each runner. They take turns, so drift in the machine hits all alike."""
    if warm:
        for run in runners.values():
            timed(run)
    times = [{name: timed(run)[1] for name, run in runners.items()} for _ in range(rounds)]
    return {name: statistics.median(t[name] for t in times) for name in runners}


def alone(job, *args):
    """In a fresh process."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = pool.submit(job, *args).result()
    print(job.__name__, *args, result, file=sys.stderr, flush=True)
    return result


def poisson(u):
    p = jax.numpy.pad(u, 1)
    return 4 * u - p[:-2, 1:-1] - p[2:, 1:-1] - p[1:-1, :-2] - p[1:-1, 2:]


def _hardware():
    device = jax.devices()[0]
    if device.platform != "cpu":
        return device.device_kind
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores"


def markdown(header, rows):
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def record(name, header, rows, *peers):
    """Print a table. With --write, also save it among the results for this version of JAX."""
    rows = [[str(cell) for cell in row] for row in rows]
    versions = ", ".join(f"{p} {importlib.metadata.version(p)}" for p in ("jax", *peers))
    names = ("XLA_FLAGS", "OPENBLAS_CORETYPE")
    flags = "".join(f"; {name}={os.environ[name]}" for name in names if os.environ.get(name))
    setting = f"{versions}; {_hardware()}{flags}"
    print(f"{name} ({setting})\n\n{markdown(header, rows)}\n", flush=True)
    if "--write" in sys.argv:
        folder = RESULTS / f"jax-{'.'.join(jax.__version__.split('.')[:2])}"
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
            lines = [[*header, "measured with"], *([*row, setting] for row in rows)]
            csv.writer(file, lineterminator="\n").writerows(lines)
