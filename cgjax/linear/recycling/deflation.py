"""A solve with memory: one run of deflated CG, whose answer the driver then takes as a guess.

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
from cgjax.linear.controls import Settings
from cgjax.linear.driver.attempt import scaled
from cgjax.linear.driver.drive import progress_bar, resume
from cgjax.linear.driver.rescue.plan import max_condition
from cgjax.linear.driver.run import Run, Start, reduction_to, run
from cgjax.linear.driver.solution import Solution
from cgjax.linear.driver.system import System
from cgjax.linear.krylov import recurrence
from cgjax.linear.krylov.interface import Lanczos
from cgjax.linear.probes import is_complex_linear
from cgjax.linear.recycling.memory import Recycler, empty
from cgjax.linear.recycling.ritz import Basis, Window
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


def drive_with_memory(
    system: System,
    x0: Vector | None,
    settings: Settings,
    history_steps: int | None,
    progress: bool,
    memory: Recycler,
) -> Solution:
    """As `drive`, but the result holds the next memory."""
    blank = empty(system.b, stacks.length(memory.vectors))
    memory = dataclasses.replace(vec.cast_like(memory, blank), age=memory.age)
    problem = scaled(system, settings, guessed=True, definite=True)
    guesses = vec.scale(problem.unit, _guesses(memory, x0))
    guesses = Basis(guesses, stacks.mapped(system.A, guesses), None)
    back, method = vec.reciprocal(problem.unit), _prepared(system, settings.space, memory, guesses)
    x, r = _start(problem.system.b, method, guesses)

    bar = progress_bar(recurrence, settings) if progress else None
    norm, before = settings.space.norm(r), Run.none(system.b, history_steps)
    if before.history is not None:
        before = before._replace(history=before.history._with_residual(back * norm))
    reduction = reduction_to(problem.tolerance, r, norm)
    # Where uneven rows may do harm, the run stops, and leaves them to the driver.
    start = Start(r, back * norm, reduction, max_condition(system, settings))
    patience = jnp.maximum(settings.max_steps // 4, _LEAST_PATIENCE)
    impatient = dataclasses.replace(settings, patience=patience)
    end, ran = run(method, system.A, system.M, start, impatient, before, bar)

    x = vec.scale(back, vec.axpy(1, end.x, x))
    singular = settings.by_default is not False and ran.watch.exceeds(1 / vec.epsilon(x))
    sound = milder_than(Severity.BROKEN, ran.status) & ~jnp.asarray(singular)
    sound &= settings.space.all_finite(x)

    def attempt(carry: tuple) -> tuple:
        """From the guess if that is `trusted`. If it leads to a failure, the next goes without."""
        last, trusted, _ = carry
        start = vec.where(trusted, x, vec.zeros_like(x) if x0 is None else x0)
        history = None if last.history is None else last.history._rescaled(lengths=problem.unit)
        earlier = before._replace(num_steps=last.num_steps, history=history)
        sol = resume(system, start, settings, earlier, bar, recurrence)
        misled = trusted & ~milder_than(Severity.STALLED, sol.status)
        return sol, trusted & ~misled, misled

    history = None if ran.history is None else ran.history._rescaled(lengths=back)
    carry = (Solution(ran.status, x, ran.num_steps, norm, norm, history), sound, jnp.array(True))
    sol, trusted, _ = loops.while_loop(lambda carry: carry[2], attempt, carry)
    memory = _next(memory, method, end.window, sol.x, sol.num_steps)
    usable = trusted & settings.space.all_finite(memory)
    # A memory that misled is dropped, but the next solve can still start from this one's answer.
    answer = vec.where(sol.converged, sol.x, vec.zeros_like(sol.x))
    fresh = dataclasses.replace(blank, solutions=_with_solution(blank, answer))
    return dataclasses.replace(sol, recycle=vec.where(usable, memory, fresh))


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


def _next(
    memory: Recycler, method: _Deflated, window: Window, x: Vector, steps: Int[Array, ""]
) -> Recycler:
    old = (memory.vectors, memory.images, memory.shift)
    new = loops.if_any(method.fresh, lambda: window.best(method.geometry), old)
    age = jnp.where(method.fresh, 0, memory.age) + steps
    W, AW, shift = vec.where(method.fresh, new, old)
    return Recycler(_with_solution(memory, x), W, AW, shift, age)


def _with_solution(memory: Recycler, x: Vector) -> Stack:
    return stacks.joined(stacks.of(x), jax.tree.map(lambda u: u[:-1], memory.solutions))
