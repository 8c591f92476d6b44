"""The fast paths for small QPs, where the time goes into Python and not into arithmetic.

Most iterations keep their working set, and one linear solve shows it. For the rest daqp is called
directly, since it takes two-sided constraints as they are and qpsolvers does not.
"""

from __future__ import annotations

import daqp
import numpy as np
from scipy.linalg.lapack import dgesv

from filterqn.arrays import Array, norm_inf
from filterqn.qp.backends import SETTINGS
from filterqn.qp.forms import dense_matrices
from filterqn.qp.subproblem import Answer, Limits, Subproblem

SLACK, ROUNDING = 1e-10, 1e-15  # by which a limit may be passed: of the step, and outright
DEPENDENT = 1e6  # multipliers this many times the slope come from all but dependent normals
MOST_ELASTIC = 100  # constraints, each of which costs daqp a variable
EQUALITY = np.intc(5)  # daqp's code for one


def by_daqp(qp: Subproblem, limits: Limits) -> Answer | None:
    """Its answer with the error that the check finds, if it has one."""
    m, radius, size = qp.m, limits.radius, qp.gradient_size(limits)
    if qp.elastic_weights is not None and np.count_nonzero(qp.elastic_weights) > MOST_ELASTIC:
        return None
    P, A = dense_matrices(qp, radius / size)
    # In units of the radius, and with the variables' limits first.
    lower, upper = limits.lower / radius, limits.upper / radius
    if m:
        lower = np.concatenate((lower[m:], lower[:m]))
        upper = np.concatenate((upper[m:], upper[:m]))
    q = qp.g / size
    if extra := len(P) - qp.n:
        q = np.concatenate((q, np.zeros(extra)))
    x, _, flag, found = daqp.solve(
        P, q, A, upper, lower, (lower == upper) * EQUALITY, **SETTINGS["daqp"]
    )
    return qp.check(radius * x[: qp.n], -size * found["lam"][qp.n :], limits) if flag > 0 else None


class LastWorkingSet:
    """An answer only counts if it meets every limit, with multipliers of the right signs."""

    def __init__(self, m: int, n: int) -> None:
        self.m, self.n = m, n
        self._normals = np.eye(m + n, n, -m)  # A, above the bounds' identity
        self._working_set: Array | None = None

    def solve(
        self, g: Array, B: Array, A: Array, limits: Array, working_set: Array
    ) -> tuple[Array, Array, float] | None:
        """The step, the multipliers and the predicted decrease, if `working_set` is right."""
        m, n = self.m, self.n
        if working_set is not self._working_set:
            self._take_up(working_set, limits)
        if self._K is None:
            return None
        K, targets = self._K, limits.take(self._targets)
        K[:n, :n] = B
        if m:
            self._normals[:m] = A
        if self._rows.size:
            K[n:, :n] = active = self._normals.take(self._active, axis=0)
            K[:n, n:] = active.T
        # The matrix is symmetric, and LAPACK takes its transpose without reordering it.
        _, _, solution, singular = dgesv(K.T, np.concatenate((-g, targets)))
        if singular:
            return None
        d, negated = solution[:n], solution[n:]
        if negated.size:
            wrong = negated * self._signs
            if wrong.item(wrong.argmax()) > 0 or not norm_inf(negated) <= DEPENDENT * norm_inf(g):
                return None
        values = self._normals.dot(d) if m else d
        excess = np.maximum(limits[0] - values, values - limits[1])
        if not excess.item(excess.argmax()) <= SLACK * norm_inf(d) + ROUNDING:
            return None

        k, multipliers = self._rows.size, np.zeros(m)
        if k:
            multipliers[self._rows] = -negated[:k]
        if k < negated.size:
            d[self._held] = targets[k:]  # exactly
        # The optimality conditions give d'Bd without B.
        return d, multipliers, float(negated.dot(targets) - g.dot(d)) / 2

    def _take_up(self, working_set: Array, limits: Array) -> None:
        m, n, equal = self.m, self.n, limits[0] == limits[1]
        self._working_set = working_set
        self._active = active = np.logical_or(working_set, equal).nonzero()[0]
        self._signs = (working_set * ~equal).take(active)
        self._targets = active + (self._signs < 0) * (m + n)  # in the flattened limits
        k = active.searchsorted(m)
        self._rows, self._held = active[:k], active[k:] - m
        self._K = np.zeros((n + active.size,) * 2) if active.size <= n else None
        if self._K is not None and not k:
            self._K[n:, :n] = normals = self._normals.take(active, axis=0)
            self._K[:n, n:] = normals.T
