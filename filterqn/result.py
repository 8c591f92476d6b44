"""What a solve returns."""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple, TypedDict

from scipy.optimize import OptimizeResult

from filterqn.linalg.inverse import on_demand
from filterqn.reporting.tables import Report, report_of


class Status(IntEnum):
    """Why a solve ended. Only `SOLVED` is success, and it means that the KKT test passed."""

    SOLVED = 0
    ITERATION_LIMIT = 1
    EVALUATION_LIMIT = 2
    TIME_LIMIT = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    STALLED = 6
    WRONG_DERIVATIVE = 7
    NOISE_LIMIT = 8
    NOT_FINITE = 9
    QP_FAILURE = 10
    INTERRUPTED = 11
    STOPPED = 99  # by the callback; SciPy's number for it


class Trial(TypedDict):
    """One row of `Result.history`: a point that was tried, and what became of it."""

    iteration: int  # accepted steps so far, this one included; 0 at the start
    phase: str  # "optimality" or "restoration"
    fun: float
    constr_violation: float  # the largest, in the user's units
    optimality: float  # NaN where it was not measured, as at a rejected point
    estimated: bool  # whether that is a quick estimate, not the KKT test's own figure
    h: float  # the scaled l1 violation, which the filter sees
    radius: float
    step: float  # the step's length, in the radius's units
    verdict: str
    accepted: bool
    nfev: int
    njev: int


class Conflict(NamedTuple):
    """Constraints and bounds that cannot be met together, by name and by index."""

    constraints: list[str]
    bounds: list[str]  # the variables whose bounds take part
    rows: list[int]
    columns: list[int]


class Result(OptimizeResult):
    """SciPy's result, with every field in the user's units.

    Fields: `x`, `fun`, `jac` (the objective's gradient), `constr` (the constraints' values),
    `success`, `status`, `message`, `nit`, `nfev`, `njev`, `multipliers`, `bound_multipliers`,
    `constr_violation`, `optimality`, `history` (a list of `Trial`), `filter` (its last entries,
    as pairs of `h` and `fun`) and `memory` (which only `warm_start` reads).

    Signs: `grad f = J' multipliers + bound_multipliers`, so a multiplier is positive at a lower
    side when minimising, and negative there when maximising.
    """

    def report(self) -> Report:
        """Tables of the variables and the constraints, and the diagnosis. A notebook shows it."""
        return report_of(self)

    def __missing__(self, name: str) -> Any:
        """A large sparse fit makes its error bars when they are first asked for."""
        normal = vars(self).get("_normal")
        if name not in ("covariance", "std_errors", "undetermined") or normal is None:
            raise KeyError(name)
        return self.setdefault(name, on_demand(normal, name))

    def __repr__(self) -> str:
        shown = OptimizeResult({key: value for key, value in self.items() if key not in _UNSHOWN})
        if isinstance(status := shown.get("status"), IntEnum):
            shown["status"] = f"{status.name} ({status.value})"
        return repr(shown)


_UNSHOWN: tuple[str, ...] = ("history", "filter", "memory", "scales", "maxcv")
_UNSHOWN += ("residuals", "residual_jacobian", "covariance", "undetermined")
_UNSHOWN += ("conflict", "dependent")  # The message tells of these two.
