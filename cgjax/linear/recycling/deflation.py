"""A solve with memory: refinement from a guess in the span of the last solutions, by deflated CG.

Y. Saad, M. Yeung, J. Erhel and F. Guyomarc'h, A deflated version of the conjugate gradient
algorithm (2000). The deflation has the form of a balancing preconditioner, which is positive
definite whatever the memory holds. So the images AW of an earlier A serve until a refresh is due.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax import loops
from cgjax.core import stacks
from cgjax.core import vectors as vec
from cgjax.core.stacks import Geometry, Stack
from cgjax.core.status import Severity, milder_than
from cgjax.core.vectors import Flag, LinearMap, Scalar, Space, Vector
from cgjax.linear import refinement
from cgjax.linear.controls import Settings
from cgjax.linear.krylov import recurrence
from cgjax.linear.krylov.interface import Lanczos
from cgjax.linear.krylov.run import Corrector, Goal, run
from cgjax.linear.probes import is_complex_linear
from cgjax.linear.problem import Problem, System, pose
from cgjax.linear.recycling.memory import Recycler, empty
from cgjax.linear.recycling.ritz import Basis, Window
from cgjax.linear.solution import Solution
from cgjax.linear.subspace import orthonormaliser

# A refresh takes a product for each vector, and as long again in small eigenproblems. It is due
# after so many steps for each; half as many saved no products.
_REFRESH_AGE = 8
_MISFIT = 0.5  # It is due at once if A has changed by this share, between a vector and a guess.
# A run that spends a quarter of the step limit, and at least so many steps, without halving its
# residual may have been misled by its memory. Plain CG gets the rest.
_LEAST_PATIENCE = 100


class _State(NamedTuple):
    cg: recurrence.State
    Mr: Vector  # None without a preconditioner
    window: Window

    @property
    def x(self) -> Vector:
        return self.cg.x

    @property
    def rr(self) -> Scalar:
        return self.cg.rr

    @property
    def status(self) -> Int[Array, ""]:
        return self.cg.status

    @property
    def num_steps(self) -> Int[Array, ""]:
        return self.cg.num_steps


@dataclasses.dataclass
class _Deflated:
    """CG with the vectors of `basis` deflated. If it is `fresh`, it collects better ones."""

    basis: Basis
    shift: Scalar
    fresh: Flag
    geometry: Geometry
    NAME, HERMITIAN, DEFINITE = recurrence.NAME, True, True

    def _balanced(self, M: LinearMap | None) -> tuple[LinearMap, list]:
        """PᴴMP + shift·WWᴴ with P = I − AWWᴴ, and a list that receives M's own output."""
        (W, AW, _), inner, outputs = self.basis, self.geometry.inner, []

        def apply(r: Vector) -> Vector:
            c = inner(W, r)
            y = vec.sub(r, stacks.combined(c, AW))
            y = y if M is None else M(y)
            outputs.append(None if M is None else y)
            return vec.sub(y, stacks.combined(vec.axpy(-self.shift, c, inner(AW, y)), W))

        return apply, outputs

    def init(self, M: LinearMap | None, x: Vector, r: Vector, space: Space, taken: Array) -> _State:
        balanced, outputs = self._balanced(M)
        cg = recurrence.init(balanced, x, r, space, taken)
        return _State(cg, outputs[0], Window.holding(self.basis, stacks.length(self.basis)))

    def step(self, A: LinearMap, M: LinearMap | None, state: _State) -> _State:
        balanced, outputs = self._balanced(M)
        cg = recurrence.step(A, balanced, state.cg)
        # The changes in r and Mr are α·Ap and α·MAp, and p is to have unit length in the A-norm.
        taken, length = cg.alpha > 0, jnp.sqrt(jnp.abs(cg.curvature))
        changes = vec.sub((state.cg.r, state.Mr), (cg.r, outputs[0]))
        images = vec.scale(vec.ratio(1, cg.alpha * length, taken), changes)
        new = Basis(vec.scale(vec.ratio(1, length, taken), cg.p), *images)
        return _State(cg, outputs[0], state.window.extended(new, self.fresh, self.geometry))

    def measure(self, old: _State, new: _State) -> Lanczos:
        return recurrence.measure(old.cg, new.cg)


class _Found(NamedTuple):
    """What the next memory is to hold."""

    vectors: Stack
    images: Stack
    shift: Scalar
    collecting: Flag  # The first run after a refresh looks for better vectors.
    trusted: Flag  # They have not misled any run.


def refine_with_memory(
    system: System,
    x0: Vector | None,
    settings: Settings,
    history_steps: int | None,
    progress: bool,
    memory: Recycler,
) -> Solution:
    """As `refine`, but the result holds the next memory."""
    blank = empty(system.b, stacks.length(memory.vectors))
    memory = dataclasses.replace(vec.cast_like(memory, blank), age=memory.age)
    problem, space = pose(system, settings, recurrence, progress), settings.space
    join, split = problem.buckets.join, problem.buckets.split
    joined = {name: join(getattr(memory, name)) for name in ("solutions", "vectors", "images")}
    held = dataclasses.replace(memory, **joined)
    guesses = vec.scale(problem.unit, _guesses(held, join(x0)))
    guesses = Basis(guesses, stacks.mapped(problem.system.A, guesses), None)
    method = _prepared(problem.system, space, held, guesses)
    b = problem.system.b
    start = _start(b, method, guesses)
    given = vec.zeros_like(b) if x0 is None else problem.in_units(x0)
    # A guess that is not finite is the user's error. A memory that is not costs only steps.
    start = vec.where(
        space.all_finite(start) | ~space.all_finite(given), start, (vec.zeros_like(b), b)
    )
    # The change in this solve is measured from the last solution.
    change = problem.merit(vec.sub(b, stacks.row(guesses.Az, jnp.int32(0))))
    problem = problem._replace(change=jnp.where(change < jnp.inf, change, 0))

    corrector = _corrector(problem, method)
    state = refinement.begin(problem, start[0], history_steps, corrector.carry, start[1])
    end = refinement.iterate(problem, corrector, state)
    sol, found = refinement.solution(problem, end), end.carry
    age = jnp.where(method.fresh, 0, memory.age) + sol.num_steps
    W, AW = split(found.vectors), split(found.images)
    memory = Recycler(_with_solution(memory, sol.x), W, AW, found.shift, age)
    # A memory that misled is dropped, but the next solve can still start from this one's answer.
    answer = vec.where(sol.converged, sol.x, vec.zeros_like(sol.x))
    fresh = dataclasses.replace(blank, solutions=_with_solution(blank, answer))
    usable = found.trusted & space.all_finite(memory)
    return dataclasses.replace(sol, recycle=vec.where(usable, memory, fresh))


def _corrector(problem: Problem, method: _Deflated) -> Corrector:
    """The first way is deflated CG. The second is the same with no vectors, and so plain CG."""
    A, M, b, *_ = problem.system

    def correct(goal: Goal, way: Array, old: _Found) -> tuple:
        deflated = way == 0
        basis = vec.where(deflated, method.basis, vec.zeros_like(method.basis))
        if goal.weights is not None:  # Rows are evened only where there is no preconditioner.
            inverse = jax.tree.map(jnp.reciprocal, weights := goal.weights.left)
            basis = Basis(_weighted(inverse, basis.z), _weighted(weights, basis.Az), None)
        collecting = old.collecting & deflated
        steps = _Deflated(basis, jnp.where(deflated, method.shift, 0), collecting, method.geometry)
        patience = jnp.maximum(goal.max_steps // 4, _LEAST_PATIENCE)
        goal = goal._replace(patience=jnp.where(deflated, patience, goal.max_steps))
        end, ran = run(steps, goal.evened(A), M, goal)

        def best() -> tuple:
            W, AW, shift = end.window.best(method.geometry)
            if goal.weights is None:
                return W, AW, shift
            return _weighted(weights, W), _weighted(inverse, AW), shift

        W, AW, shift = vec.where(collecting, loops.if_any(collecting, best, old[:3]), old[:3])
        sound = milder_than(Severity.BROKEN, ran.status) & (vec.epsilon(b) * ran.condition < 1)
        # What a memory that misleads has shown is no spectrum of A's.
        ran = ran._replace(condition=jnp.where(deflated & ~sound, 1, ran.condition))
        trusted = old.trusted & deflated & sound
        return end.x, ran, _Found(W, AW, shift, jnp.zeros_like(collecting), trusted)

    found = _Found(*method.basis[:2], method.shift, method.fresh, jnp.array(True))
    return Corrector(correct, 2, found)


def _weighted(weights: Vector, rows: Stack) -> Stack:
    return jax.vmap(vec.multiply, (None, 0))(weights, rows)


def _prepared(system: System, space: Space, memory: Recycler, guesses: Basis) -> _Deflated:
    """The method, with new images of the vectors if a refresh is due."""
    A, M, b, *_ = system
    W, yes = memory.vectors, jnp.array(True)
    linear = yes
    if vec.is_complex(b):
        probe = vec.scramble(vec.ones_like(b))
        linear = is_complex_linear(yes, yes, A, probe, A(probe), space)
    geometry = Geometry(space, linear)

    def refreshed() -> Basis:
        AW = stacks.mapped(A, W)
        basis = Basis(W, AW, None if M is None else stacks.mapped(M, AW))
        return stacks.combined(orthonormaliser(geometry.inner(W, AW)), basis)

    # Two ways to WᴴA·guess agree as far as the images still hold.
    gaps = jnp.abs(geometry.inner(W, guesses.Az) - geometry.inner(memory.images, guesses.z))
    energies = jnp.diagonal(geometry.inner(guesses.z, guesses.Az)).real
    fits = jnp.all(jnp.sum(gaps**2, axis=1) <= _MISFIT**2 * energies)
    filled, due = memory.shift > 0, ~fits | (memory.age >= _REFRESH_AGE * stacks.length(W))
    basis = Basis(W, memory.images, None if M is None else vec.zeros_like(W))
    basis = vec.where(filled & due, loops.if_any(filled & due, refreshed, basis), basis)
    return _Deflated(basis, memory.shift, due | ~filled, geometry)


def _guesses(memory: Recycler, x0: Vector | None) -> Stack:
    """The last solutions as backward differences, which are far from parallel, and then `x0`."""

    def differences(rows: Array) -> Array:
        firsts: list[Array] = []
        while len(rows):
            firsts, rows = [*firsts, rows[0]], rows[:-1] - rows[1:]
        return jnp.stack(firsts)

    rows = jax.tree.map(differences, memory.solutions)
    if x0 is None:
        return rows
    return stacks.joined(rows, vec.sub(stacks.of(x0), jax.tree.map(lambda u: u[:1], rows)))


def _start(b: Vector, method: _Deflated, guesses: Basis) -> tuple[Vector, Vector]:
    """The best point in the span of the guesses and of fresh vectors, and its residual."""
    (W, AW, _), inner = method.basis, method.geometry.inner
    shares = jnp.where(method.fresh, inner(AW, guesses.z), 0)
    Z, AZ = vec.sub(guesses[:2], stacks.combined(shares, (W, AW)))
    # Of a guess that lies in the span of W, only rounding error is left.
    gram = inner(Z, AZ)
    left = jnp.diagonal(gram).real > vec.epsilon(b) * jnp.sum(jnp.abs(shares) ** 2, axis=1)
    C = orthonormaliser(jnp.where(left[:, None] & left[None], gram, 0))
    weights = stacks.combined(stacks.combined(inner(Z, b), C.conj().T), C)
    along = jnp.where(method.fresh, inner(W, b), 0)
    x, Ax = vec.axpy(1, stacks.combined(weights, (Z, AZ)), stacks.combined(along, (W, AW)))
    return x, vec.sub(b, Ax)


def _with_solution(memory: Recycler, x: Vector) -> Stack:
    return stacks.joined(stacks.of(x), jax.tree.map(lambda u: u[:-1], memory.solutions))
