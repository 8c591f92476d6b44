"""The record of a solve: its history, its best point, the log, the callback and the limits."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, isnan, nan
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from filterqn.arrays import Array, norm_inf
from filterqn.derivatives.differentiator import Differentiator
from filterqn.evaluation.calls import LimitReached
from filterqn.options import Options
from filterqn.reporting.log import Log
from filterqn.result import Conflict, Status, Trial
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import Point, ScaledProblem
from filterqn.termination import certificate
from filterqn.termination.kkt import Assessment

MOST_KEPT = 8
ROUNDING_H = 1e-11  # a scaled violation that large units may leave, however exact x is


@dataclass(slots=True)
class Iterate:
    """An accepted point and what the KKT test made of it."""

    sample: Sample
    row: Trial | None = None
    multipliers: Array | None = None  # in the user's units
    assessment: Assessment | None = None

    @property
    def optimality(self) -> float:
        return nan if self.row is None else self.row["optimality"]


class Outcome(NamedTuple):
    """How an algorithm ended."""

    status: Status
    detail: str = ""  # what the message should name: a wrong derivative, or conflicting rows
    iterate: Iterate | None = None  # the point to return, if not the usual one for the status
    conflict: Conflict | None = None
    flat: Sequence[int] = ()  # the variables that have next to no effect at a solution


class FinalState(NamedTuple):
    """What a result keeps of the algorithm's state."""

    filter: list[tuple[float, float]]
    memory: dict[str, Any] | None  # for a warm start


class Stopped(Exception):
    """The callback has asked to stop."""


class Progress:
    """Algorithms report here. A limit or the callback ends them by an exception from here.

    The log and the callback hear of an accepted point once its optimality is known, and at the
    latest before the next trial. So a callback that stops the solve wastes no step.
    """

    def __init__(
        self, evaluator: Differentiator, options: Options, start: Sample, log: Log | None = None
    ) -> None:
        self.evaluator, self.options, self._log = evaluator, options, log
        self.history: list[Trial] = []
        self.iterations = 0
        self.current = self.best = Iterate(start)
        self._best_rank = (inf, inf)
        self.current_violation = nan
        self._lowest: list[tuple[float, float, Sample]] = []  # f to minimise, violation, trial
        self._final_state: Callable[[], FinalState] | None = None
        self._observer = None if options.callback is None else _as_observer(options.callback)
        self._is_watched = log is not None or self._observer is not None
        self._waiting: Trial | None = None  # the row that they have not heard of
        self._multipliers: Array | None = None  # the latest, of whichever point

    def follow(self, final_state: Callable[[], FinalState]) -> None:
        """A new run has begun, and this is how to ask it what a result keeps."""
        self._final_state = final_state

    def final_state(self) -> FinalState:
        """Of the last run, which is then let go, so that its memory is freed at once."""
        ask, self._final_state = self._final_state, None
        return FinalState([], None) if ask is None else ask()

    def remark(self, sentence: str) -> None:
        """Tell the log which phase comes next, or why."""
        if self._log is not None:
            self.announce()
            self._log.remark(sentence)

    def record(
        self,
        problem: ScaledProblem,
        point: Point,
        verdict: str,
        accepted: bool,
        phase: str,
        radius: float,
        step: float,
    ) -> None:
        """Note a trial point. Unless its step is 0, accepting it completes an iteration."""
        if self._waiting is not None:
            self.announce()
        evaluator, sample, h, tol = self.evaluator, point.user, point.h, self.options.tol
        if accepted and step > 0:
            self.iterations += 1
        if problem.relaxation is not None:
            violation = self.violation(sample)
        else:
            violation = norm_inf(point.violation / problem.scaling.rows) if h else 0.0
        row: Trial = {
            "iteration": self.iterations,
            "phase": phase,
            "fun": sample.f,
            "constr_violation": violation,
            "optimality": nan,
            "estimated": False,
            "h": h,
            "radius": radius,
            "step": step,
            "verdict": verdict,
            "accepted": accepted,
            "nfev": evaluator.calls.nfev,
            "njev": evaluator.njev,
        }
        self.history.append(row)
        f, feasible = evaluator.sign * sample.f, violation <= tol and h <= tol
        if feasible:
            self._keep_if_lowest(f, violation, sample)
        if accepted:
            self.current, self.current_violation = Iterate(sample, row), violation
            if not feasible and h <= ROUNDING_H:  # Near a pole, a scaled violation can be tiny.
                feasible = (
                    violation <= 1 + norm_inf(evaluator.c0) + self.history[0]["constr_violation"]
                )
            feasible = feasible or (violation <= tol and norm_inf(point.violation) <= tol)
            # Among feasible points the best has the least f, and otherwise the least violation.
            if (rank := (0.0 if feasible else violation, f)) <= self._best_rank:
                self.best, self._best_rank = self.current, rank
        if self._is_watched:
            self._waiting = row
            if not accepted:
                self.announce()

    def _keep_if_lowest(self, f: float, violation: float, sample: Sample) -> None:
        kept = []
        for other in self._lowest:
            if other[0] <= f and other[1] <= violation:
                return
            if other[0] < f or other[1] < violation:
                kept.append(other)
        kept.append((f, violation, sample))
        self._lowest = kept[-MOST_KEPT:]

    @property
    def feasible(self) -> list[Sample]:
        """Feasible trials, each with a lower f or a lower violation than any other."""
        return [sample for _, _, sample in self._lowest]

    def assess(
        self, optimality: float, multipliers: Array, assessment: Assessment | None = None
    ) -> None:
        """Note the KKT error at the current point: an estimate, unless it has an assessment."""
        current = self.current
        assert current.row is not None
        current.row["optimality"], current.row["estimated"] = optimality, assessment is None
        current.assessment = assessment
        current.multipliers = self._multipliers = multipliers
        if self._waiting is not None:
            self.announce()

    def announce(self, calls_back: bool = True) -> None:
        """Tell the log and the callback of the row that waits, if one does."""
        row, self._waiting = self._waiting, None
        if row is None:
            return
        if self._log is not None:
            self._log.row(row)
        if calls_back and self._observer is not None and row["accepted"] and row["step"] > 0:
            state = OptimizeResult(row, x=self.current.sample.x.copy(), nit=self.iterations)
            if isnan(state.optimality):  # Restoration has no multipliers of its own.
                state.update(optimality=self._rough_optimality(), estimated=True)
            if (derivatives := self.current.sample.derivatives) and derivatives.residuals:
                state.residuals = derivatives.residuals.values.copy()
            self._observer(state)

    def _rough_optimality(self) -> float:
        evaluator, sample = self.evaluator, self.current.sample
        multipliers = np.zeros(evaluator.m) if self._multipliers is None else self._multipliers
        scales = certificate.plain_scales(evaluator, sample)
        signed = certificate.signed(evaluator, multipliers)
        return max(certificate.residuals(evaluator, sample, signed, scales)[1:])

    @property
    def best_is_feasible(self) -> bool:
        return self._best_rank[0] == 0

    def check_limits(self) -> None:
        """Call before each trial step."""
        if self._waiting is not None:
            self.announce()
        if self.iterations >= self.options.maxiter:
            raise LimitReached(Status.ITERATION_LIMIT)
        self.evaluator.calls.check_time()

    def violation(self, sample: Sample) -> float:
        return norm_inf(certificate.violation(self.evaluator, sample.c)) if sample.c.size else 0.0


def _as_observer(callback: Callable[..., Any]) -> Callable[[OptimizeResult], None]:
    """SciPy's forms: `callback(intermediate_result)`, `callback(x)` and `callback(x, state)`."""
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # some built-in functions have no signature
        parameters = {}  # type: ignore[assignment]
    required = [
        each
        for each in parameters.values()
        if each.default is each.empty
        and each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
    ]

    @np.errstate(**np.geterr())  # the user's own, not the solver's
    def observe(state: OptimizeResult) -> None:
        try:
            if set(parameters) == {"intermediate_result"}:
                callback(intermediate_result=state)
            elif len(required) == 2:
                if callback(state.x, state):  # trust-constr's form, in which True stops
                    raise Stopped
            else:
                callback(state.x)
        except StopIteration:
            raise Stopped from None

    return observe
