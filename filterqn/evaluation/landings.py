"""Python's own arithmetic errors at a point that has just landed on a bound.

`math.log(0)` raises where NumPy gives -inf, and the bound x >= 0 does not say that 0 itself is
out of the question. There, and only there, such an error rejects the point as NaN does.
"""

from __future__ import annotations

import numpy as np

from filterqn.arrays import EPSILON, Array, Mask
from filterqn.errors import warn
from filterqn.evaluation.kept import KeptRows

ROUNDING = 8 * EPSILON  # of a step's ends, by which it may miss the bound that it aims for
NEAR = 1e-6  # of a variable's scale: a solve that is stuck this close to a bound is stuck on it
# How the math module words its ValueError, before Python 3.14 and since.
DOMAIN_ERRORS = (
    "math domain error",
    "expected a positive input",
    "expected a nonnegative input",
    "expected a number in range",
    "expected a number between",
    "expected argument value",
)


def is_arithmetic(error: Exception) -> bool:
    """A subclass, or another ValueError, was raised on purpose."""
    if type(error) is ValueError:
        return str(error).startswith(DOMAIN_ERRORS)
    return type(error) in (ZeroDivisionError, OverflowError, FloatingPointError)


class Landings:
    """Tells which errors to step back from. `origin` is the point that steps are taken from."""

    def __init__(self, lb: Array, ub: Array, origin: Array, kept: KeptRows | None) -> None:
        self.lb, self.ub, self.origin, self.kept = lb, ub, origin, kept
        self.error: Exception | None = None  # the latest that was excused
        self._failed: Array | None = None  # where, until a step has got past it
        self._blamed: Mask | bool = False  # the bounds that were new at such points
        self._warned = False

    def for_workers(self) -> Landings:
        """A copy that holds no error, which might not pickle, and leaves warning to this one."""
        light = Landings(self.lb, self.ub, self.origin, self.kept)
        light._warned = True
        return light

    def move_to(self, x: Array) -> None:
        if self._failed is None or (self._failed != x).any():
            self.origin, self._failed = x, None

    def excuse(self, error: Exception, x: Array, resting: bool = False) -> None:
        """Raise, unless x has just landed on a bound; or with `resting`, is on one at all."""
        if not is_arithmetic(error):
            raise error
        slack = ROUNDING * np.maximum(abs(x), abs(self.origin))
        landed = self._touched(x, slack)
        if not resting:
            landed &= ~self._touched(self.origin, ROUNDING * abs(self.origin))
        if not landed.any():
            # If stepping back has not helped, the first error was no accident of the bound.
            raise error if self._failed is None or self.error is None else self.error
        if resting:
            return
        self.error, self._failed, self._blamed = error, x.copy(), landed | self._blamed
        if not self._warned:
            self._warned = True
            warn(
                f"a function raised {type(error).__name__} ({error}) on a bound, so the solver "
                "steps back from it: move the bound to where the function is defined",
                RuntimeWarning,
            )

    def raise_if_barred(self, x: Array, scales: Array, every_step_failed: bool) -> None:
        """The solve is stuck at x. An error was only put off in the hope of a way on."""
        if self.error is not None:
            is_near = (self._touched(x, NEAR * scales) & self._blamed).any()
            if is_near or (every_step_failed and self._failed is not None):
                raise self.error

    def _touched(self, x: Array, slack: Array) -> Mask:
        """The lower and the upper bounds, and the kept rows, that a move of `slack` would reach."""
        touched = [abs(x - self.lb) <= slack, abs(self.ub - x) <= slack]
        if self.kept is not None:
            touched.append(self.kept.touched(x, slack))
        return np.concatenate(touched)
