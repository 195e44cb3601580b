"""Draws the tables of docs/performance.md from the results that it links to.

With --check it changes nothing, and fails if the page is out of date.
"""

import csv
import functools
import re
import sys

from harness import RESULTS, ROOT, markdown

PAGE = ROOT / "docs" / "performance.md"
# The folder that the page's links name. To move to a newer JAX, run everything and change those.
SHOWN = RESULTS / re.search(r"results/(jax-[\d.]+)/", PAGE.read_text("utf-8"))[1]


def rows(name):
    """Each is a dict by column, which also has its first cell under 0."""
    with (SHOWN / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        return [{0: next(iter(row.values())), **row} for row in csv.DictReader(file)]


def row(name, first):
    return next(r for r in rows(name) if r[0] == first)


def whole(name, *omitted):
    """A table as it was recorded, less these columns."""
    header = [c for c in rows(name)[0] if c not in (0, "measured with", *omitted)]
    return header, [[r[c] for c in header] for r in rows(name)]


def gp_fits():
    lines = [
        [r[0], r["first call, s"], r["again, s"], f"log likelihood {r['log likelihood']}"]
        for r in rows("gp-fit")
    ]
    for r in rows("gp-kin40k"):
        scores = f"RMSE {r['test RMSE']}, log-density {r['test log-density']}"
        lines.append([f"kin40k: {r[0]}", r["seconds"], "", scores])
    for r in rows("gp-satellite"):
        lines.append(
            [f"satellite: {r[0]}", r["seconds"], "", f"RMSE {r['RMSE']}, CRPS {r['CRPS']}"]
        )
    return ["job", "first call, s", "again, s", "result"], lines


def gp_likelihoods():
    lines = []
    for data in ("elevators", "kin40k"):
        found = {r["method"]: r for r in rows("gp-likelihood") if r[0] == data}
        ours, exact = found["cgjax"], found["LAPACK, closed-form gradient"]
        peer = [r for method, r in found.items() if method.startswith("GPyTorch")][-1]
        lines.append([f"{data}, 10,000", *(r["seconds"] for r in (ours, exact, peer))])
    for r in rows("gp-scattered"):
        lines.append([f"{r[0]}, 8,000", r["seconds"], r["LAPACK, s"], ""])
    r = rows("gp-grid")[0]
    lines.append(["terrain on a grid, 110,000", r["seconds"], "", ""])
    return ["data, points", "cgjax, s", "LAPACK, s", "GPyTorch, s"], lines


def derivatives():
    def cell(r):
        return f"{1e3 * float(r['seconds']):.0f} ({r['compile, s']})"

    lines = []
    for size in ("100,000", "1,000,000"):
        found = [r for r in rows("hypergradient") if r[0] == size]
        lines.append([f"a hypergradient, {size} parameters", *map(cell, found)])
    for accuracy in ("1e-03", "1e-06"):
        found = {r["rule"]: r for r in rows("bilevel") if r[0] == accuracy}
        cold = (cell(found[rule]) for rule in ("cgjax, `argmin`", "jaxopt", "optimistix"))
        warm = (cell(found[rule]) for rule in ("cgjax, recycled", "jaxopt, warm-started by hand"))
        lines.append([f"a bilevel run, to {accuracy.replace('-0', '-')}", *cold])
        lines.append(["the same, recycled or warm", *warm, ""])
    found = [row("equilibrium", r) for r in ("cgjax", "jaxopt, BiCGStab", "optimistix, BiCGStab")]
    for kind in ("mild", "near its limit"):
        cells = (f"{r[f'{kind}, ms'].split()[0]} ({r['compile, s']})" for r in found)
        lines.append([f"an equilibrium layer, {kind}", *cells])
    return ["job", "cgjax", "jaxopt", "optimistix"], lines


def calls():
    def line(label, name, ours, peer):
        ours, theirs = row(name, ours), row(name, peer)
        solved = next(column for column in ours if str(column).startswith("solved"))
        size = solved.split()[-1]
        return [
            f"{label} {size}",
            ours[0],
            ours[solved],
            peer,
            theirs[solved],
            ours[f"calls of {peer}"],
        ]

    pairs = [("cgjax", "CG_DESCENT, memory 0"), ("cgjax, memory=11", "CG_DESCENT, memory 11")]
    lines = [line("held out,", "cutest-held-out", *pair) for pair in pairs]
    lines += [line("tuning,", "cutest", *pair) for pair in pairs]
    lines.append(line("tuning,", "cutest-newton", "cgjax, newton-cg", "SciPy trust-ncg"))
    *ours, peer = rows("bounded")
    for r in ours[::-1]:
        (solved, _, size), theirs = (u["held out: solved"].split() for u in (r, peer))
        cells = [r[0].replace("`", ""), solved, "SciPy L-BFGS-B", theirs[0], r["held out: calls"]]
        lines.append([f"bounds, held out, {size}", *cells])
    return ["problems", "solver", "solved", "peer", "solved", "of its calls"], lines


def steps():
    lines = []
    for r in rows("stencil"):
        best = max((r["of lineax's"], r["of lineax tuned"]), key=lambda c: (c != "fails", c))
        lines.append([f"CG, stencil {r[0]}, {r['dtype']}", r["of JAX's"], f"lineax: {best}"])
    for kind in ("matrices", "meshes"):
        two, one = (
            row(n, f"geometric mean, {kind}") for n in ("sparse-step", "sparse-step-one-core")
        )
        theirs = "SciPy: {}; on one core {}".format(*(r["of SciPy's"] for r in (two, one)))
        lines.append([f"CG, sparse {kind}", two["of BCOO's"], theirs])
    for r in rows("krylov-step")[::3]:
        share = re.search(r"\((.*);", r["BiCGStab, default"])[1]
        lines.append([f"BiCGStab, stencil {r[0]}", share, ""])
    return ["step", "of JAX's time", "of another's"], lines


def preconditioners():
    header, lines = whole("preconditioners", "JAX, Jacobi, ms")
    return ["", *header[1:]], lines[-3:]


def recycling():
    def cell(r):
        cold, recycled = (float(r[c].split()[0]) for c in ("seconds: cold", "seconds: recycled"))
        return r["products: recycled"].split()[1].strip("()"), f"{recycled / cold:.1f}×"

    found = rows("recycling")
    lines = [[a[0], *cell(a), *cell(b)] for a, b in zip(found[::2], found[1::2], strict=True)]
    return ["systems", "b drifts: products", "time", "b is new: products", "time"], lines


TABLES = {
    "gp fits": gp_fits,
    "gp likelihoods": gp_likelihoods,
    "gp surveys": lambda: whole("gp-surveys"),
    "gp growth": lambda: whole("gp-growth"),
    "gp accuracy": lambda: whole("gp-accuracy"),
    "gp compiling": lambda: whole("gp-compiling"),
    "gp memory": lambda: whole("gp-memory"),
    "derivatives": derivatives,
    **{
        name: functools.partial(whole, name)
        for name in ("gmres", "anderson", "fixed-point", "bratu", "mgh", "eigenpairs")
    },
    **{
        name: functools.partial(whole, name)
        for name in ("nist", "small-fits", "large-fit", "training", "training-float32")
    },
    "minimising": lambda: whole("minimize-time", "surface: of cgjax's", "digits: of cgjax's"),
    "calls": calls,
    "float32": lambda: whole("cutest-float32"),
    "bounds": lambda: whole("bounded-jobs", "in float32, to 1e-4"),
    "first answer": lambda: whole("first-answer"),
    "operators": lambda: whole("first-answer-operators"),
    "equations": lambda: whole("first-answer-equations"),
    "matrices": lambda: whole("matrices-default"),
    "steps": steps,
    "short solves": lambda: whole("short-solves"),
    "long solves": lambda: whole("long-solves"),
    "preconditioners": preconditioners,
    "multigrid": lambda: whole("multigrid"),
    "amg": lambda: whole("amg"),
    "multigrid sizes": lambda: whole("multigrid-sizes"),
    "beam": lambda: whole("beam"),
    "recycling": recycling,
    "fusion": lambda: whole("fusion"),
    "reading": lambda: whole("reading"),
}


def drawn(page):
    def table(found):
        return f"<!-- {found[1]} -->\n\n{markdown(*TABLES[found[1]]())}\n\n<!-- end -->"

    return re.sub(r"<!-- (?!end)(.*?) -->.*?<!-- end -->", table, page, flags=re.DOTALL)


if __name__ == "__main__":
    new = drawn(old := PAGE.read_text("utf-8"))
    if "--check" not in sys.argv:
        PAGE.write_text(new, "utf-8")
    elif new != old:
        sys.exit("The tables of docs/performance.md differ from the results. Run report.py.")
