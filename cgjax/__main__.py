"""Solve a linear system from a file, in float64: by the Krylov method that the matrix needs.

With no FILE, solve a built-in heat problem and check the gradient through the solve.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

import cgjax
from cgjax import preconditioners
from cgjax._formats.matrices import read_matrix, read_vector, write_vector
from cgjax.linear.krylov.methods import METHODS, Method
from cgjax.linear.messages import explain

_PRECONDITIONERS: dict[str, Callable] = {
    "none": lambda A: None,
    "jacobi": preconditioners.jacobi,
    "block_jacobi": preconditioners.block_jacobi,
    "chebyshev": preconditioners.chebyshev,
    "fsai": preconditioners.fsai,
    "amg": preconditioners.amg,
    "nystrom": lambda A: preconditioners.nystrom(A, key=jax.random.key(0)),
    "pivoted_cholesky": lambda A: preconditioners.pivoted_cholesky(A, 100, key=jax.random.key(0)),
}
_ASYMMETRY = 1e-10  # Relative to the diagonal, so that large entries elsewhere cannot hide a fault.
_RTOL = 1e-8
_NEGLIGIBLE = 1e-8  # Of the largest in its row: so small a diagonal entry is a zero, rounded.
_LIMITS = {"rtol": "--rtol", "max_steps": "--max-steps"}  # as advice is to spell them
_OPTIONS = _LIMITS | {"preconditioner": "--preconditioner", "null_space": "--null-space"}
_OPTIONS |= {name: f"--method {name}" for name in METHODS}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m cgjax", description=__doc__)
    add = parser.add_argument
    add(
        "file", nargs="?", type=Path, metavar="FILE", help="the matrix: .mtx, .mtx.gz, .npz or .npy"
    )
    add("--rhs", help="'ones' (default), 'random', or a file: CSV, text, .npy or .mtx")
    add("--method", choices=METHODS, help="default: the first of these that suits the matrix")
    add("--rtol", type=float, help="relative tolerance (default: 1e-8, or what rounding allows)")
    add("--max-steps", type=int, help="step limit (default: 10n, and at least 1000)")
    add("--preconditioner", choices=_PRECONDITIONERS, help="default: jacobi")
    add("--null-space", help="for a singular matrix: 'ones', or a file as for --rhs")
    add(
        "--output",
        type=Path,
        help="where to write x: .npy, .npz, .csv, .mtx, or else text; .gz compresses",
    )
    return parser


def _report(sol: cgjax.Solution, b: np.ndarray | Array, options: dict[str, str]) -> None:
    relative = float(sol.residual_norm) / (float(np.linalg.norm(b)) or 1)
    print(f"status:         {cgjax.Status(int(sol.status)).name.lower()}")
    print(f"steps:          {sol.num_steps}")
    print(f"true residual:  {relative:.2e} (relative to b)")
    if not sol.converged:
        raise cgjax.ConvergenceError(explain(sol, sol._method, options))


def _demonstrate(args: argparse.Namespace) -> None:
    b, rtol = jnp.ones((64, 64)), _RTOL if args.rtol is None else args.rtol

    def mean_temperature(cooling: Float[Array, ""]) -> tuple[Array, cgjax.Solution]:
        def heat(u: Array) -> Array:
            p = jnp.pad(u, 1)
            return (4 + cooling) * u - p[:-2, 1:-1] - p[2:, 1:-1] - p[1:-1, :-2] - p[1:-1, 2:]

        sol = cgjax.solve(heat, b, rtol=rtol, max_steps=args.max_steps, on_failure="ignore")
        return sol.x.mean(), sol

    evaluate = jax.jit(jax.value_and_grad(mean_temperature, has_aux=True))
    cooling, h = 0.01, 1e-6
    (_, sol), gradient = evaluate(cooling)
    print("problem:        steady heat on a 64 x 64 plate, matrix-free")
    _report(sol, b, _LIMITS)
    difference = (evaluate(cooling + h)[0][0] - evaluate(cooling - h)[0][0]) / (2 * h)
    print(f"gradient:       {gradient:.6f} (mean temperature by cooling rate)")
    error = abs(gradient / difference - 1)
    print(f"gradient check: {difference:.6f} by finite differences, relative error {error:.1e}")


def _vector(source: str, n: int) -> np.ndarray:
    if source in ("ones", "random"):
        return np.ones(n) if source == "ones" else np.random.default_rng(0).standard_normal(n)
    with warnings.catch_warnings(record=True, action="always") as notes:
        vector = read_vector(Path(source), n)
    for note in notes:
        print(f"cgjax: {note.message}", file=sys.stderr)
    return vector


def _asymmetry(matrix: scipy.sparse.csr_array) -> str | None:
    """Two entries that show that the matrix is not Hermitian, if there are any."""
    adjoint = matrix.conj(copy=False).T.tocsr()
    parts = ("indptr", "indices", "data")
    if all(np.array_equal(getattr(matrix, part), getattr(adjoint, part)) for part in parts):
        return None
    skew, root = abs(matrix - adjoint).tocoo(), np.sqrt(abs(matrix.diagonal()))
    faults = np.flatnonzero(skew.data > _ASYMMETRY * root[skew.row] * root[skew.col])
    if not faults.size:
        return None
    i, j = skew.row[faults[0]], skew.col[faults[0]]
    return (
        f"entry ({i + 1}, {j + 1}) is {matrix[i, j]:.12g} but ({j + 1}, {i + 1}) is "
        f"{matrix[j, i]:.12g}"
    )


def _chosen(args: argparse.Namespace, A: scipy.sparse.csr_array) -> tuple[Method, str]:
    """The method, and why."""
    asymmetry = _asymmetry(A)
    if asymmetry and args.method and METHODS[args.method].HERMITIAN:
        raise ValueError(
            f"{args.file} is not symmetric (Hermitian), which `--method {args.method}` needs: "
            f"{asymmetry}. Leave that option out."
        )
    if args.method:
        return args.method, "as asked"
    if asymmetry:
        return "bicgstab", f"the matrix is not Hermitian: {asymmetry}"
    if not (A.diagonal().real > 0).all():
        return "minres", "the matrix is Hermitian, but its diagonal is not positive"
    return "cg", "the matrix is Hermitian, with a positive diagonal"


def _preconditioner(name: str, A: scipy.sparse.csr_array, method: str) -> Callable | None:
    if name != "jacobi" or method == "cg":
        return _PRECONDITIONERS[name](A)
    # Here the diagonal may have zeros, and any signs. MINRES needs its magnitudes.
    d, largest = A.diagonal(), abs(A).max(axis=1).toarray().ravel()
    d = np.where(abs(d) > _NEGLIGIBLE * largest, d, np.where(largest > 0, largest, 1))
    d = jnp.asarray(abs(d) if METHODS[method].HERMITIAN else d)
    return lambda v: v / d.astype(v.dtype)


def _solve_file(args: argparse.Namespace) -> None:
    A = read_matrix(args.file)
    n, (method, reason) = A.shape[0], _chosen(args, A)
    b = _vector(args.rhs or "ones", n)
    null_space = _vector(args.null_space, n) if args.null_space else None

    def solve(method: Method, rtol: float | None) -> cgjax.Solution:
        return cgjax.solve(
            A,
            b,
            method=method,
            preconditioner=_preconditioner(args.preconditioner or "jacobi", A, method),
            null_space=null_space,
            rtol=rtol,
            max_steps=args.max_steps,
            on_failure="ignore",
        )

    sol = solve(method, rtol := _RTOL if args.rtol is None else args.rtol)
    if args.method is None and sol.status == cgjax.Status.NOT_POSITIVE_DEFINITE:
        method, reason = "minres", "CG found that the matrix is not positive definite"
        sol = solve(method, rtol)
    if args.rtol is None and sol.status == cgjax.Status.STAGNATED:
        sol = solve(method, None)  # The library's default also accepts the rounding floor.
    if args.output is not None:
        write_vector(args.output, np.asarray(sol.x))
    print(f"matrix:         {n} x {n}, {A.count_nonzero()} nonzeros")
    print(f"method:         {method} ({reason})")
    _report(sol, b, _OPTIONS)


def main(argv: list[str] | None = None) -> int:
    """Returns the exit code: 0 if solved, 1 if the solve failed, 2 for bad input."""
    parser = _parser()
    args = parser.parse_args(argv)
    for_files = (args.rhs, args.method, args.preconditioner, args.null_space, args.output)
    if args.file is None and any(for_files):
        parser.error("only --rtol and --max-steps work without a FILE")
    try:
        with jax.enable_x64():
            (_demonstrate if args.file is None else _solve_file)(args)
    except (ValueError, OSError, ImportError, cgjax.ConvergenceError) as error:
        print(f"cgjax: {error}", file=sys.stderr)
        return 1 if isinstance(error, cgjax.ConvergenceError) else 2
    except MemoryError:
        print(f"cgjax: {args.file} needs more memory than this machine has.", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
