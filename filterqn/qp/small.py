"""The fast paths for small QPs, where the time goes into Python and not into arithmetic.

Most iterations keep their working set, and one linear solve shows it. For the rest daqp is called
directly, since it takes two-sided constraints as they are and qpsolvers does not.
"""

from __future__ import annotations

from math import isfinite

import daqp
import numpy as np
from numpy import array, empty, negative, zeros
from scipy.linalg.lapack import dgesv

from filterqn.arrays import (
    ZERO,
    Array,
    Mask,
    add_multiple,
    clip,
    concatenate,
    dot,
    identical,
    largest,
    norm_2,
    norm_inf,
    ones,
    replace_where,
    scale,
)
from filterqn.qp.backends import SETTINGS
from filterqn.qp.forms import REGULARISATION, dense_matrices
from filterqn.qp.subproblem import Answer, Limits, QPVerdict, Step, Subproblem

SLACK, ROUNDING = 1e-10, 1e-15  # by which a limit may be passed: of the step, and of the radius
DEPENDENT = 1e6  # multipliers this many times the slope come from all but dependent normals
MOST_ELASTIC = 100  # constraints, each of which costs daqp a variable
EQUALITY = array(5, np.intc)  # daqp's code for one
# Where B is flat, daqp's rounding errors are large, and make repeated rows seem to conflict.
LENIENT = SETTINGS["daqp"] | {"primal_tol": 1e-5}


def by_daqp(qp: Subproblem, limits: Limits) -> Answer | None:
    """Its answer with the error that the check finds, if it has one."""
    m, radius, size = qp.m, limits.radius, qp.gradient_size(limits)
    if qp.elastic_weights is not None and np.count_nonzero(qp.elastic_weights) > MOST_ELASTIC:
        return None
    P, A = dense_matrices(qp, radius / size)
    # In units of the radius, and with the variables' limits first.
    lower, upper = limits.lower / radius, limits.upper / radius
    if m:
        lower = concatenate((lower[m:], lower[:m]))
        upper = concatenate((upper[m:], upper[:m]))
    q = qp.g / size
    if extra := len(P) - qp.n:
        q = concatenate((q, zeros(extra)))
    x, _, flag, found = daqp.solve(
        P, q, A, upper, lower, (lower == upper) * EQUALITY, **SETTINGS["daqp"]
    )
    return qp.check(radius * x[: qp.n], -size * found["lam"][qp.n :], limits) if flag > 0 else None


class SmallQP:
    """The QPs of one run. A working set is guessed, and one linear solve confirms it or not.

    The equalities and the fixed variables are the same in each.
    """

    def __init__(self, equalities: Mask, fixed: Mask) -> None:
        m, n, equal = equalities.size, fixed.size, concatenate((equalities, fixed))
        self._m, self._n = m, n
        self._equal, self._unequal, self._ones = equal, (~equal).astype(float), ones(n)
        self._fixed = concatenate((zeros(m, bool), fixed))
        self._normals = np.eye(m + n, n, -m)  # A, above the bounds' identity
        self._A, self._identity = self._normals[:m], self._normals[m:].ravel()
        self._uppers = np.arange(m + n, 2 * (m + n))  # the upper sides, among the flattened limits
        # daqp takes the variables' limits first.
        self._to_daqp, self._from_daqp = np.arange(-n, m), np.arange(-m, n)
        self._kinds = equal[self._to_daqp].astype(np.intc) * EQUALITY
        self._working_set: Array | None = None
        self._targets: np.ndarray
        self._right = empty(0)

    def solve(self, g: Array, B: Array, A: Array, limits: Array, last: Array | None) -> Step | None:
        """On the `last` working set, or else on daqp's. None if neither is confirmed."""
        self._A[...] = A
        if last is not None and (found := self._on(last, g, B, limits)):
            return found
        # Where B is flat the QP may have many solutions, and this picks the shortest.
        definite = B.copy()
        add_multiple(definite.ravel(), REGULARISATION * norm_inf(g), self._identity)
        if (guess := self._guess(g, definite, limits)) is None:
            return None
        # daqp gives no multiplier to an equality that repeats others, and K would be singular.
        self._take_up(guess, self._fixed)
        return self._on(guess, g, B, limits) or self._on(guess, g, definite, limits)

    def _guess(self, g: Array, B: Array, limits: Array) -> Array | None:
        """The QP is not scaled for daqp as in `by_daqp`, since a wrong guess does no harm."""
        limits = limits.take(self._to_daqp, 1)
        for settings in (SETTINGS["daqp"], LENIENT):
            _, _, flag, found = daqp.solve(
                B, g.copy(), self._A, limits[1], limits[0], self._kinds, **settings
            )
            if flag > 0:
                return np.sign(scale(found["lam"][self._from_daqp], -1.0))
        return None

    def _on(self, working_set: Array, g: Array, B: Array, limits: Array) -> Step | None:
        """The minimiser on it, if that meets every limit, with multipliers of the right signs.

        With N the active normals, it solves Bd - N'y = -g and Nd = targets.
        """
        m, n = self._m, self._n
        if working_set is not self._working_set:
            self._take_up(working_set, self._equal)
        active = self._active
        if (count := active.size) > n:
            return None
        if count:
            K, right, self._corner[...] = self._K, self._right, B
            self._beside[...] = self._below[...] = self._normals.take(active, 0)
            negative(g, self._top)
            right[n:] = targets = limits.take(self._targets)
        else:
            K, right = B.T, -g
        _, _, solution, singular = dgesv(K, right)
        d, predicted = solution[:n], dot(right, solution) / 2
        if singular or not isfinite(predicted):
            return None
        if count and not self._are_sound(y := scale(solution[n:], -1.0), g, B, d):
            return None
        values = self._normals.dot(d) if m else d
        nearest = clip(values, limits[0], limits[1])
        if not (identical(nearest, values) or self._is_rounding(abs(nearest - values), d, limits)):
            return None
        duals = zeros(m + n)
        if count:
            duals[active], values[active] = y, targets  # Variables land exactly on their bounds.
        return Step(QPVerdict.SOLVED, values[m:], duals[:m], working_set, predicted)

    def _are_sound(self, y: Array, g: Array, B: Array, d: Array) -> bool:
        """Whether the multipliers have the right signs, and come from independent normals."""
        if self._holds_inequalities:
            signed = y * self._signs
            if signed.item(signed.argmin()) < 0:
                return False
        return dot(y, y) <= DEPENDENT**2 * (dot(g, g) or norm_2(B.dot(d)) ** 2)

    def _is_rounding(self, excess: Array, d: Array, limits: Array) -> bool:
        """Whether so little, against the length of each normal, is all that passes the limits."""
        lengths = abs(self._normals).dot(self._ones)
        excess = add_multiple(excess, -SLACK * largest(d), lengths)
        if excess.item(excess.argmax()) <= 0:
            return True
        excess = add_multiple(excess, -ROUNDING * norm_inf(limits[:, self._m :]), lengths)
        return excess.item(excess.argmax()) <= 0

    def _take_up(self, working_set: Array, held: Mask) -> None:
        """Make it the active set, with the `held` constraints whatever it says of them."""
        n, self._working_set = self._n, working_set
        self._active = active = (working_set.astype(bool) | held).nonzero()[0]
        if not 0 < active.size <= n:
            return
        self._signs = (working_set * self._unequal)[active]
        self._holds_inequalities = dot(self._signs, self._signs) > 0
        self._targets = replace_where(active.copy(), self._signs < ZERO, self._uppers[active])
        if self._right.size != (size := n + active.size):
            self._K, self._right = K, right = zeros((size, size), order="F"), empty(size)
            self._corner, self._below, self._beside = K[:n, :n].T, K[n:, :n], K[:n, n:].T
            self._top = right[:n]
