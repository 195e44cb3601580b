"""A progress bar that a compiled loop can drive."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax.transforms import max_in_batch
from cgjax.core.imports import import_extra
from cgjax.core.vectors import Scalar


class Progress:
    """Shows how far a measure has fallen towards its goal, on a log scale, or the share of the
    step limit that is used up if that is more. Under `vmap` it follows the slowest run.
    """

    def __init__(self, title: str, measure: str, max_steps: Int[Array, ""]) -> None:
        self._screen = _Screen(title, measure)
        self._max_steps = max_steps

    def update(self, step: Int[Array, ""], value: Scalar, goal: Scalar) -> None:
        step = max_in_batch(step)
        # A host call costs more than a small step, so they thin out in a long run.
        due = (step < 64) | (step % 16 == 0)
        jax.lax.cond(due, lambda: self._send(step, value, goal, last=False), lambda: None)

    def close(self, step: Int[Array, ""], value: Scalar, goal: Scalar) -> None:
        self._send(max_in_batch(step), value, goal, last=True)

    def _send(self, step: Int[Array, ""], value: Scalar, goal: Scalar, last: bool) -> None:
        numbers = (max_in_batch(jnp.asarray(x)) for x in (value, goal, self._max_steps))
        jax.debug.callback(self._screen.show, step, *numbers, last)


class _Screen:
    """The host's side. A compiled program keeps it, so each run opens a bar of its own."""

    def __init__(self, title: str, measure: str) -> None:
        self.tqdm = import_extra("tqdm.auto", "progress").tqdm
        self.title, self.measure = title, measure
        self.bar: Any = None
        self.first = math.nan

    def show(self, step: Array, value: Array, goal: Array, max_steps: Array, last: bool) -> None:
        now, target = float(value), float(goal)
        if self.bar is None:
            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self.bar = self.tqdm(total=100, desc=self.title, bar_format=layout)
            self.first = now
        share = 1.0 if now <= target else int(step) / max(int(max_steps), 1)
        if 0 < target < now < self.first < math.inf:
            share = max(share, math.log(self.first / now) / math.log(self.first / target))
        self.bar.set_postfix_str(f"step {int(step)}, {self.measure} {now:.2e}", refresh=False)
        self.bar.update(max(int(100 * min(share, 1)) - self.bar.n, 0))
        if last:
            self.bar.close()
            self.bar = None
