"""What values near a point show of its derivatives, its curvature and its scales."""

from __future__ import annotations

from collections.abc import Generator
from functools import cached_property
from math import inf
from typing import Protocol

import numpy as np

from filterqn.arrays import (
    ONE,
    ZERO,
    Array,
    Mask,
    absolute,
    all_of,
    any_of,
    combine_rows,
    dot,
    irregular,
    joined,
    norm_1,
    norm_inf,
    replace_where,
    scale,
    squared,
)
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import DEVIATIONS, ROUNDING, ScaledProblem
from filterqn.termination import certificate
from filterqn.termination.kkt import Assessment, KKTTest

STEP = 1e-6  # relative, for the comparison of slopes
AGREEMENT = 1e-4  # of the terms of a slope: a smaller mismatch is none
CLOSE_BY = 1e-3  # relative: a derivative that was right so near is right here
LOOK = 0.03  # a relative move that shows how the Lagrangian curves
FLATTER = 3.0  # times the curvature that values show: if the test counts on more, it is corrected
DOUBTFUL = 100.0  # times tol: a larger residual, in a variable's own scale, is looked into
MOST_DOUBTED = 8  # variables that are probed, however large the problem
FADED = 1e-6  # of the largest terms that a slope has had
FARTHER, MOST_TRIES = 1e3, 4  # in the search along one variable


class Probes(Protocol):
    def values(self, d: Array) -> Sample: ...

    def prepare(self, moves: list[Array]) -> None: ...

    def admitted(self, d: Array, lengths: Array, inward: bool = False) -> Array: ...

    def along_constraints(self, d: Array, lengths: Array) -> Array: ...


class Neighbourhood:
    """Questions about a point that has been assessed, each answered by a few evaluations."""

    def __init__(
        self,
        test: KKTTest,
        problem: ScaledProblem,
        sample: Sample,
        assessment: Assessment,
        probes: Probes,
    ) -> None:
        self.problem, self.evaluator, self.probes = problem, problem.evaluator, probes
        self.sample, self.assessment, self.local = sample, assessment, assessment.local
        self.test, self.agreed = test, False
        self._bend = inf  # the Lagrangian's, over the lengths, as far as values have shown it

    def contradicted_direction(self, earlier: Neighbourhood | None = None) -> Array | None:
        """A direction along which the values and the derivatives disagree, if there is one.

        An `earlier` check that found none close by stands for this one.
        """
        if earlier is not None and earlier.agreed:
            lengths, moved = self.local.lengths, self.sample.x - earlier.sample.x
            alike = norm_inf(np.log10(earlier.local.lengths / lengths)) <= 1
            if alike and norm_inf(moved / lengths) <= CLOSE_BY:
                self._bend = earlier._bend
                return None
        d = self._contradicted()
        self.agreed = d is None
        return d

    def _contradicted(self) -> Array | None:
        sample, d = self.sample, self._direction
        if not norm_1(d):
            return None
        step = max(STEP, norm_inf(self.evaluator.noise) ** 0.5)
        rise = self._rise(step * d)
        if not norm_inf(rise) < inf:
            return None
        self._bend = 2 * float(abs(self._weights).dot(abs(rise) + self._noise)) / step**2
        # By the 2-norm, since the signs are irregular and one wrong term must show among many.
        g, J = sample.gradient * d, sample.jacobian
        terms = np.sqrt(joined(g.dot(g), squared(J).dot(d * d)))
        allowed = AGREEMENT * step * terms + self._noise
        assert sample.derivatives is not None
        if (errors := sample.derivatives.gradient_error) is not None:
            allowed[0] += DEVIATIONS * step * errors.dot(abs(d))
        if (errors := sample.derivatives.jacobian_error) is not None:
            allowed[1:] += DEVIATIONS * step * errors.dot(abs(d))
        unexplained = abs(rise)
        unexplained[0] -= 10 * step**2 * dot(self.local.changes, abs(d))
        if all_of(unexplained <= allowed):
            return None
        # Curvature grows with the square of the step, and a wrong slope with the step.
        half = self._rise(step / 2 * d)
        wrong = (abs(half) > 0.3 * abs(rise)) & (abs(4 * half - rise) > 5 * allowed)
        return d if any_of(wrong) else None

    def curvature_limit(self) -> float | None:
        """If the test has counted on curvature from a steeper region: how much there is here."""
        counted = self.local.bend
        if counted <= FLATTER * self._bend:
            return None
        rise = self._rise(LOOK * self._direction)
        most = 2 * float(abs(self._weights).dot(abs(rise) + self._noise)) / LOOK**2
        return most if FLATTER * most < counted else None

    def toward_zero(self, chosen: Mask, share: float) -> Sample | None:
        """The values with the chosen variables cut to this share, unless that point is worse."""
        sample, evaluator = self.sample, self.evaluator
        d = (np.clip(share * sample.x, evaluator.lb, evaluator.ub) - sample.x) * chosen
        if not np.count_nonzero(d):
            return sample
        allowed = 2 * certificate.violation(evaluator, sample.c) + self._noise[1:]
        expected = certificate.violation(evaluator, sample.c + sample.jacobian.dot(d))
        if (expected > allowed)[evaluator.linear].any():
            return None
        trial = self.probes.values(d)
        bought = abs(self.assessment.multipliers).dot(allowed)  # of f, by the violation
        gain = evaluator.sign * (sample.f - trial.f) + bought
        is_feasible = (certificate.violation(evaluator, trial.c) <= allowed).all()
        return trial if gain >= -self._noise[0] and is_feasible else None

    def doubted(self) -> np.ndarray:
        """The variables that have passed only by the scale of others, the most doubtful first.

        A large variable that starts at 0 looks like that, and so does one that is dominated by a
        steeper variable.
        """
        sample, assessment, lengths = self.sample, self.assessment, self.local.lengths
        multipliers, own, tol = assessment.multipliers, assessment.own, self.test.tol
        errors = abs(r := sample.lagrangian_gradient(multipliers))
        unsure = sample.gradient_errors(multipliers)
        if unsure is None and norm_inf(r / own) <= DOUBTFUL * tol:
            return np.zeros(0, int)
        if multipliers.size:
            # A multiplier that is all but 0 leaves a residual in variables that appear linearly.
            idle = np.where(self.worth <= DOUBTFUL * tol * self.local.size, multipliers, 0.0)
            errors = np.minimum(errors, abs(r + combine_rows(idle, sample.jacobian)))
        free = certificate.room(self.evaluator, sample.x, r) > STEP * lengths
        if unsure is not None:
            free |= (unsure > errors) & (self.problem.movable > 0)
            errors = errors + unsure
        doubts = replace_where(np.zeros(r.size), free & (errors > ZERO), errors / own)
        if not any_of(is_doubtful := doubts > DOUBTFUL * tol):
            return np.zeros(0, int)
        order = np.argsort(-doubts, kind="stable")
        return order[: np.count_nonzero(is_doubtful)]

    def measure(self, columns: np.ndarray) -> tuple[Array, Mask]:
        """The Lagrangian's curvature along these variables, and which have been seen to move it.

        The rest get NaN. Where no curvature shows, it is the most that could have been missed.
        """
        curvatures, has_effect = (
            np.full(self.sample.x.size, np.nan),
            np.zeros(self.sample.x.size, bool),
        )
        r = self.sample.lagrangian_gradient(self.assessment.multipliers)
        # The searches advance together, so that each round of values can go to the workers.
        searches = {j: self._along(j, r) for j in columns.tolist()}
        while searches:
            moves = []
            for j, search in list(searches.items()):
                try:
                    moves.append(next(search))
                except StopIteration as end:
                    curvatures[j], has_effect[j] = end.value
                    del searches[j]
            self.probes.prepare(moves)
        # With no curvature, a slope that has faded on the way is a residue, and no sign of a scale.
        has_effect |= (abs(r) > FADED * self.earlier_terms().max(axis=0)) & ~np.isnan(curvatures)
        return curvatures, has_effect

    def _along(self, j: int, r: Array) -> Generator[Array, None, tuple[float, bool]]:
        """Search for a move whose effect is well above the noise, yet small beside f.

        It yields each move before it asks for its values.
        """
        evaluator, x, local = self.evaluator, self.sample.x, self.local
        noise, size = 10 * self.lagrangian_noise, local.size
        largest = LOOK * max(size, abs(self.sample.f)) or inf
        row_sizes = abs(self.sample.c) + absolute(self.sample.jacobian).dot(local.lengths)
        rooms = {-1: x[j] - evaluator.lb[j], 1: evaluator.ub[j] - x[j]}
        downhill = -1 if evaluator.sign * r[j] > 0 else 1
        t, shortened, found = LOOK * local.lengths[j], False, (np.nan, False)
        for _ in range(MOST_TRIES):
            way = downhill if rooms[downhill] > min(2 * t, rooms[-downhill]) else -downhill
            d, lengths = np.zeros(x.size), local.lengths.copy()
            d[j] = way * min(t, rooms[way] / 2)
            lengths[j] = max(lengths[j], t / LOOK)
            d = self.probes.admitted(d, lengths)
            if not abs(d[j]) > STEP * t:
                break
            yield d
            rises = self._rise(d)
            # A constraint that bends limits the variable's scale, whatever its multiplier.
            bend = norm_inf(np.where(row_sizes > 0, rises[1:] / row_sizes, 0.0))
            rise = max(abs(float(self._weights.dot(rises))), size * bend)
            if abs(rise) < inf:
                found = 2 * max(abs(rise), noise / 10) / d[j] ** 2, abs(rise) > noise
            if not abs(rise) <= largest:
                share = (LOOK * largest / abs(rise)) ** 0.5 if abs(rise) < inf else 0.0
                t, shortened = abs(d[j]) * max(share, 1 / FARTHER), True
            elif (
                abs(rise) > noise
                or shortened
                or abs(r[j]) * t > LOOK * size > 0
                or 2 * t >= rooms[way]
            ):
                break
            else:
                t *= FARTHER
        return found

    def earlier_terms(self) -> Array:
        """The terms of the Lagrangian's gradient, a row for each of the test's earlier points."""
        multipliers = self.assessment.multipliers
        return np.array([each.gradient_terms(multipliers) for each in self.test.earlier()])

    @cached_property
    def worth(self) -> Array:
        """How much each constraint changes the Lagrangian over the lengths."""
        changes = absolute(self.sample.jacobian).dot(self.local.lengths)
        return abs(self.assessment.multipliers) * changes  # type: ignore[no-any-return]

    @property
    def lagrangian_noise(self) -> float:
        return float(abs(self._weights).dot(self._noise))

    @cached_property
    def _weights(self) -> Array:
        """Of (f, c) in the Lagrangian."""
        return joined(1.0, -self.assessment.multipliers)

    @cached_property
    def _noise(self) -> Array:
        """Near 0, a function's terms may cancel, and be as large as they were on the way."""
        sample, evaluator = self.sample, self.evaluator
        sizes = np.maximum(abs(sample.x), np.minimum(self.local.reach, self.problem.scaling[0]))
        terms = sample.terms(sizes)
        rounding = ROUNDING * evaluator.noise * (abs(sample.values) + terms)
        return rounding + DEVIATIONS * evaluator.absolute_noise

    @cached_property
    def _direction(self) -> Array:
        """Every variable moves, by up to its length, and inward near a bound."""
        x, lb, ub, local = self.sample.x, self.evaluator.lb, self.evaluator.ub, self.local
        lengths = np.minimum(local.lengths, ub - lb)
        # A steep variable moves less, or its term would hide the others.
        gains = abs(self.sample.gradient) * lengths
        if most := local.size or (np.median(gains[gains > 0]) if gains.any() else 0.0):
            lengths = lengths * np.minimum(100 * most / gains, ONE)
        d = irregular(x.size) * lengths
        replace_where(d, abs(x) < LOOK * lengths, np.copysign(d, x))  # Many functions end at 0.
        d = scale(d, LOOK)
        end = x + d
        replace_where(d, (end <= lb) | (end >= ub), -d)
        return self.probes.admitted(d, lengths, inward=True) / LOOK

    def _rise(self, d: Array) -> Array:
        """How far f and c at x + d lie above their tangents."""
        sample = self.sample
        trial = self.probes.values(d)
        return trial.values - sample.values - sample.tangents(trial.x - sample.x)
