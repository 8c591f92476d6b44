"""Fletcher's low-rank model B = U U': as in the paper, and with the default's additions."""

from __future__ import annotations

from collections.abc import Callable
from math import inf

import numpy as np
from numpy import empty, sqrt, zeros
from scipy.linalg import blas, lapack

from filterqn.arrays import (
    ZERO,
    Array,
    any_of,
    clamp,
    clip,
    column_squares,
    concatenate,
    constant,
    dot,
    norm_1,
    norm_2,
    replace_where,
    scale,
)
from filterqn.hessian.protocol import Hessian
from filterqn.hessian.rotations import mixed, proj

SR1_MARGIN = 1e-6  # the SR1 denominator keeps this share of d'y (section 6)
GUARD = 0.1  # how far old columns may disagree with the new pair and still count as exact
DAMPING = 0.2  # the share of the model's curvature that stays when the measured one is not positive
ORTHOGONAL = 1e-8  # a cosine of d and y below this is rounding, which yy' / d'y would blow up
GRACE = 10  # updates beyond n, after which a model that lacks columns is forgetting too much
NOVEL = 1e-3  # of d'Bd: a step that owes less to the completion lies in the known directions
PRIOR = 1e-6  # of the mean squared move: a variable that has moved less counts as typical
# The completion's diagonal, relative to its typical value. A smaller one would spoil a sparse LDL'.
LEAST_DIAGONAL, MOST_DIAGONAL = constant(1e-3), constant(1e6)
FEW_ENTRIES = 2000  # of a matrix whose QR factorisation takes no time to speak of
WELL_CONDITIONED = 1e-8  # the least eigenvalue of a Gram matrix; rounding over this is Q's error


class Fletcher:
    """The update of the paper's sections 4 to 7, exactly. It starts with no columns."""

    def __init__(self, n: int, rmax: int) -> None:
        self.rmax = rmax
        self._columns = empty((0, n))

    @property
    def U(self) -> Array:
        return self._columns.T

    def update(self, d: Array, y: Array) -> None:
        v, dy = self._columns @ d, dot(d, y)
        if dy <= 0:
            self._columns = proj(self._columns, v)
            return
        r1 = np.count_nonzero(dy - (v * v).cumsum() > SR1_MARGIN * dy)
        self._columns = mixed(self._columns, v, y, dy, int(r1))[: self.rmax]

    def factors(self, normals: Callable[[], Array] | None = None) -> Hessian:
        return Hessian.of(self.U)


class LowRank:
    """Fletcher's update with completion, a guard on old information, and damping.

    Beside U it keeps D, which gets every column operation of U with d in the place of y. On a
    quadratic with Hessian W, D is the paper's inv(W) U (7.1): the directions that B knows. There
    U'd = D'y, so the guard, which acts on the difference, leaves Theorem 7.1 intact.
    """

    def __init__(self, n: int, rmax: int, sigma: float = 0.0) -> None:
        self.n, self.rmax = n, min(n, rmax)
        self._columns = empty((0, 2 * n))  # each row is a column of U, then that column of D
        self._factors: Hessian | None = Hessian.of(self.U, sigma)
        self._last_pair = (zeros(n), zeros(n))
        self._novel_curvature = 0.0  # of the last step, outside the directions that were known
        self._updates = 0

    @property
    def U(self) -> Array:
        return self._columns[:, : self.n].T

    @property
    def D(self) -> Array:
        return self._columns[:, self.n :].T

    def update(self, d: Array, y: Array) -> None:
        dy = dot(d, y)
        if dy <= 0 or dy * dy <= ORTHOGONAL**2 * dot(d, d) * dot(y, y):
            # Projection would leave no curvature along d, and the next step would be a long guess.
            # Mixing y in, as Powell does, makes B grow across d for as long as d'y stays negative.
            y = DAMPING * self.factors().dot(d)
            if not (dy := dot(d, y)) > 0:
                return
        n, columns = self.n, self._columns
        alternating = columns.reshape(-1, n)  # `dot` would copy a view of U or D alone
        v, w = alternating.dot(d)[::2], alternating.dot(y)[1::2]
        is_completed = len(v) < n
        self._novel_curvature = self._curvature_outside(d, v, dy) if is_completed else 0.0
        r1 = _exact_columns(v, w, dy)
        self._updates += 1
        if is_completed and r1 < len(v) and self._updates > n + GRACE:
            columns, v = self._with_guess(columns, v, d)
            w = columns[:, n:] @ y
        pair = concatenate((y, d))
        if is_completed and len(v):
            columns = _agreeing(columns, v, w, pair, r1)
        self._columns = mixed(columns, v, pair, dy, r1)[: self.rmax]
        self._factors, self._last_pair = None, (d, y)

    def _curvature_outside(self, d: Array, v: Array, dy: float) -> float:
        """The sigma that would have made up the share of d'y that U has missed."""
        if (unexplained := dy - norm_2(v) ** 2) <= 0:
            return 0.0
        B = self.factors()
        return unexplained / (norm_2(B.outside(d)) ** 2 or inf) if B.sigma else 0.0

    def _with_guess(self, columns: Array, v: Array, d: Array) -> tuple[Array, Array]:
        """Add what the completion says along d as a last column, for the projection to use up.

        A projection costs a column, so a model that often projects never reaches full rank: it
        forgets as fast as it learns. BFGS does not, and this is BFGS on the completed model.
        """
        n, B = self.n, self.factors()
        outside, sigma, scales = B.outside(d), B.sigma, B.scales
        if (guess := sigma * dot(outside, outside)) <= NOVEL * v.dot(v):
            return columns, v
        dual = outside / scales
        dual -= columns[:, :n] @ dual @ columns[:, n:]  # keeps U'D = I
        column = concatenate((sigma * scales * outside, dual)) / guess**0.5
        return np.vstack((columns, column)), np.append(v, guess**0.5)

    def factors(self, normals: Callable[[], Array] | None = None) -> Hessian:
        """U U', completed by a diagonal guess in the directions that no step has taken."""
        if self._factors is None:
            if len(self._columns) == self.n:
                self._factors = Hessian.of(self.U)
            else:
                scales = self._scales()
                Q = _orthonormal((self._columns[:, self.n :] * scales).T)
                self._factors = Hessian(self.U, Q, self._sigma(scales), scales)
        return self._factors

    def _sigma(self, scales: Array) -> float:
        """Between the last pair's two Rayleigh quotients, as near as can be to what was novel.

        Steps run along the flattest known directions, so d'y / d'd alone is far too low for the
        others, and the next step would overshoot in them.
        """
        d, y = self._last_pair[0] * scales, self._last_pair[1] / scales
        dy = dot(d, y)
        return clamp(self._novel_curvature, dy / dot(d, d), dot(y, y) / dy)

    def _scales(self) -> Array:
        """The square root of each variable's curvature, relative to a typical one's.

        U = W D, so for a diagonal W the ratio of their rows' lengths is W's diagonal exactly. A
        variable that only appears linearly has a zero row in U, and is left almost free.
        """
        n, squares = self.n, column_squares(self._columns)
        of_u, of_d = squares[:n], squares[n:]
        if any_of(is_linear := of_u == ZERO):
            is_linear &= of_d > ZERO  # One that has not moved either may be of any kind.
        total_d = norm_1(of_d)
        scale(of_u, total_d / norm_1(of_u))
        squares += PRIOR * total_d / n
        diagonal = replace_where(sqrt(of_u / of_d), is_linear, ZERO)
        return sqrt(clip(diagonal, LEAST_DIAGONAL, MOST_DIAGONAL))


def _agreeing(columns: Array, v: Array, w: Array, pair: Array, r1: int) -> Array:
    """Change D in place so that D'y = v. Then the update keeps U'D = I on any function.

    Otherwise D drifts away from U, and leaves directions that U does not know without completion.
    """
    # D gains z (v - w)' / y'z, where z = d - D v over the columns that SR1 updates.
    n, z = pair.size // 2, pair - v[:r1].dot(columns[:r1])
    z[:n] = 0.0
    return blas.dger(1 / dot(z[n:], pair[:n]), z, v - w, 1, 1, columns.T, 1, 1, 1).T  # type: ignore[no-any-return]


def _orthonormal(columns: Array) -> Array:
    """A basis of their span, in their place.

    Cholesky's factor of their Gram matrix gives it in a third of the time of Householder's
    reflections, but squares the condition number.
    """
    if columns.size > FEW_ENTRIES:
        gram = columns.T.dot(columns)
        lengths = sqrt(gram.diagonal())
        R, failed = lapack.dpotrf((gram / lengths / lengths[:, None]).T, overwrite_a=True)
        if not failed and lapack.dpocon(R, 1.0)[0] > WELL_CONDITIONED:
            return blas.dtrsm(1.0, R * lengths, columns, side=True, overwrite_b=True)  # type: ignore[no-any-return]
    room = 32 * columns.shape[1] + 1  # for LAPACK's blocked algorithm
    reflectors, scalars, _, _ = lapack.dgeqrf(columns, room, True)
    return lapack.dorgqr(reflectors, scalars, room, True)[0]  # type: ignore[no-any-return]


def _exact_columns(v: Array, w: Array, dy: float) -> int:
    """How many leading columns SR1 may update. The rest are projected.

    SR1 would magnify a difference between v and w by the inverse of its denominator. And B
    would be singular where the pivot d'y - v'w is 0, which on a quadratic is that denominator.
    """
    denominator, pivot, mismatch, least, others = dy, dy, 0.0, SR1_MARGIN * dy, w.tolist()
    for i, share in enumerate(v.tolist()):
        other = others[i]
        denominator -= share * share
        pivot -= share * other
        mismatch += (share - other) * (share - other)
        if not (least < denominator < 2 * pivot and mismatch <= GUARD * GUARD * denominator):
            return i
    return v.size
