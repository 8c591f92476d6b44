"""The record of a solve: its history, its best point, the table, the callback and the limits."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from math import nan
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from filterqn.arrays import Array, norm_inf
from filterqn.derivatives.differentiator import Differentiator
from filterqn.evaluation.calls import LimitReached
from filterqn.options import Options
from filterqn.reporting import table
from filterqn.result import Status, Trial
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import Point, ScaledProblem
from filterqn.termination.assessment import Assessment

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


class FinalState(NamedTuple):
    """What a result keeps of the algorithm's state."""

    filter: list[tuple[float, float]]
    memory: dict[str, Any] | None  # for a warm start


class Stopped(Exception):
    """The callback has asked to stop."""


class Progress:
    """Algorithms report here. A limit or the callback ends them by an exception from here."""

    def __init__(self, evaluator: Differentiator, options: Options, start: Sample) -> None:
        self.evaluator, self.options = evaluator, options
        self.history: list[Trial] = []
        self.iterations = 0
        self.current = self.best = Iterate(start)
        self._best_rank = (np.inf, np.inf)
        self.current_violation = nan
        self.feasible: list[Sample] = []  # trials, each with a lower f or violation than the rest
        self._ranks: list[tuple[float, float]] = []
        self.final_state: Callable[[], FinalState] = lambda: FinalState([], None)
        self._printed = 0
        self._observer = options.callback and _as_observer(options.callback)
        self._user_errstate = np.geterr()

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
        evaluator, sample = self.evaluator, point.user
        moved = accepted and step > 0
        self.iterations += moved
        violation = norm_inf(point.violation / problem.scaling.rows) if point.h else 0.0
        if problem.relaxation is not None:
            violation = self.violation(sample)
        row: Trial = {
            "iteration": self.iterations,
            "phase": phase,
            "fun": sample.f,
            "constr_violation": violation,
            "optimality": nan,
            "h": point.h,
            "radius": radius,
            "step": step,
            "verdict": verdict,
            "accepted": accepted,
            "nfev": evaluator.nfev,
            "njev": evaluator.njev,
        }
        if self.options.disp:
            self.print_rows()
        self.history.append(row)
        if violation <= self.options.tol and point.h <= self.options.tol:
            self._keep_if_lowest(sample, violation)
        if accepted:
            self._move_to(Iterate(sample, row), point)
        if moved and self._observer:
            state = OptimizeResult(row, x=sample.x.copy(), nit=self.iterations)
            with np.errstate(**self._user_errstate):
                self._observer(state)

    def _keep_if_lowest(self, sample: Sample, violation: float) -> None:
        f = self.evaluator.sign * sample.f
        if not any(other <= f and less <= violation for other, less in self._ranks):
            kept = [k for k, (g, v) in enumerate(self._ranks) if g < f or v < violation]
            self._ranks = [*(self._ranks[k] for k in kept), (f, violation)][-MOST_KEPT:]
            self.feasible = [*(self.feasible[k] for k in kept), sample][-MOST_KEPT:]

    def _move_to(self, iterate: Iterate, point: Point) -> None:
        """Among feasible points the best has the least f, and otherwise the least violation."""
        assert iterate.row is not None
        self.current, tol = iterate, self.options.tol
        self.current_violation = violation = iterate.row["constr_violation"]
        feasible = point.h <= ROUNDING_H or (violation <= tol and norm_inf(point.violation) <= tol)
        f = -point.user.f if self.evaluator.problem.maximize else point.user.f
        if (rank := (0.0 if feasible else violation, f)) <= self._best_rank:
            self.best, self._best_rank = iterate, rank

    def assess(
        self, optimality: float, multipliers: Array, assessment: Assessment | None = None
    ) -> None:
        """Note the KKT error at the current point, and its multipliers."""
        current = self.current
        assert current.row is not None
        current.row["optimality"] = optimality
        current.assessment, current.multipliers = assessment, multipliers
        if self.options.disp:
            self.print_rows()

    @property
    def best_is_feasible(self) -> bool:
        return self._best_rank[0] == 0

    def check_limits(self) -> None:
        """Call before each trial step."""
        if self.iterations >= self.options.maxiter:
            raise LimitReached(Status.ITERATION_LIMIT)
        self.evaluator.check_time()

    def violation(self, sample: Sample) -> float:
        excess = np.maximum(self.evaluator.cl - sample.c, sample.c - self.evaluator.cu)
        return float(excess.max(initial=0.0))

    def print_rows(self) -> None:
        """A row waits for its optimality, but no longer than until the next one comes."""
        if self.options.disp:
            for index in range(self._printed, len(self.history)):
                print(table.lines(self.history[index], index), flush=True)
            self._printed = len(self.history)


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
