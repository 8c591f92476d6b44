"""From how a solve ended to the result that the user reads."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from filterqn.analysis.covariance import error_bars
from filterqn.analysis.dependence import dependent_groups
from filterqn.arrays import Array
from filterqn.derivatives.differentiator import Differentiator
from filterqn.linalg.kkt import Workspace
from filterqn.reporting.messages import message
from filterqn.reporting.progress import Iterate, Outcome, Progress
from filterqn.reporting.text import counted
from filterqn.result import Result, Status
from filterqn.scaling.sample import Sample
from filterqn.termination import certificate
from filterqn.termination.diagnosis import NAMED, listed

AT_THE_LAST_POINT = (Status.SOLVED, Status.UNBOUNDED, Status.STOPPED)  # the rest return the best


def report(outcome: Outcome, progress: Progress, workspace: Workspace) -> Result:
    evaluator = progress.evaluator
    iterate = progress.current if outcome.status in AT_THE_LAST_POINT else progress.best
    iterate, final_state = outcome.iterate or iterate, progress.final_state()
    sample = iterate.sample
    multipliers = np.zeros(evaluator.m) if iterate.multipliers is None else iterate.multipliers
    optimality, scales = np.nan, None
    if sample.derivatives is None:
        gradient, bound_multipliers = np.full(evaluator.n, np.nan), np.zeros(evaluator.n)
    else:
        found = iterate.assessment
        scales = certificate.plain_scales(evaluator, sample) if found is None else found.scales
        gradient = sample.gradient
        if found is not None:
            optimality = found.optimality
        elif iterate.multipliers is not None:
            multipliers = certificate.signed(evaluator, multipliers)
            optimality = max(certificate.residuals(evaluator, sample, multipliers, scales)[1:])
        bound_multipliers = certificate.bound_multipliers(evaluator, sample, multipliers, scales)
        if iterate.row is not None:
            iterate.row["optimality"] = optimality
            iterate.row["estimated"] = found is None and iterate.multipliers is not None
    dependent = _dependent(outcome, evaluator, iterate, progress.options.tol, workspace)
    fit = {}
    if evaluator.loss is not None:
        fit = _of_fit(outcome, evaluator, sample, multipliers, bound_multipliers)
    if evaluator.tightened is not None:
        multipliers, bound_multipliers = evaluator.tightened.as_stated(
            multipliers, bound_multipliers, evaluator.sign
        )
    violation = progress.violation(sample)
    if iterate.row is not None:  # Its own was unscaled again, which rounds.
        iterate.row["constr_violation"] = violation
    result = Result(
        x=sample.x,
        fun=sample.f,
        jac=gradient,
        constr=sample.c,
        success=outcome.status is Status.SOLVED,
        status=outcome.status,
        message=message(outcome, iterate, violation, progress.options),
        nit=progress.iterations,
        nfev=evaluator.nfev,
        njev=evaluator.njev,
        nhev=evaluator.nhev,
        multipliers=multipliers + 0.0,  # no negative zeros
        bound_multipliers=bound_multipliers + 0.0,
        constr_violation=violation,
        maxcv=violation,
        optimality=optimality,
        scales=scales and scales._asdict(),
        history=progress.history,
        filter=final_state.filter,
        memory=final_state.memory,
        conflict=outcome.conflict,
        dependent=dependent,
        **fit,
    )
    # These are no fields: they only serve the result's own methods.
    result.__dict__.update(
        _stated=_stated(evaluator),
        _normal=result.pop("_normal", None),
        _parameters=None if evaluator.parameters is None else evaluator.parameters.copy(),
    )
    if dependent:
        names, more = listed(dependent[0][:NAMED], len(dependent[0])), len(dependent) - 1
        others = f" (as do {counted(more, 'other group')})" * (more > 0)
        result.message += f" The gradients of {names} repeat each other{others}, "
        result.message += "so their multipliers mean nothing singly."
    if outcome.flat:
        names = _variables(evaluator, outcome.flat)
        result.message += f" The objective hardly depends on {names} here. "
        result.message += "If it should, this is a plateau: try another start."
    if (undetermined := fit.get("undetermined")) is not None and undetermined.any():
        names = _variables(evaluator, undetermined.nonzero()[0].tolist())
        result.message += f" The data do not determine {names}: other values fit as well."
    return result


def _variables(evaluator: Differentiator, columns: Sequence[int]) -> str:
    return listed([evaluator.variable_name(j) for j in columns[:NAMED]], len(columns))


def _stated(evaluator: Differentiator) -> dict[str, Any]:
    """What `Result.report` needs of the problem, which may be edited afterwards."""
    problem, rows = evaluator.problem, evaluator.problem._rows
    assert rows is not None
    sides = {"lb": problem.lb, "ub": problem.ub, "cl": rows.cl, "cu": rows.cu}
    names = {"variables": problem.variable_names, "constraints": problem.constraint_names}
    return {key: side.copy() for key, side in sides.items()} | names


def _dependent(
    outcome: Outcome, evaluator: Differentiator, iterate: Iterate, tol: float, workspace: Workspace
) -> list[list[str]]:
    found, sample = iterate.assessment, iterate.sample
    if evaluator.m < 2 or found is None or outcome.status is Status.INFEASIBLE:
        return []
    gaps = np.minimum(sample.c - evaluator.cl, evaluator.cu - sample.c)
    active = (found.multipliers != 0) | (gaps <= tol * found.scales.constraints)
    groups = dependent_groups(sample.jacobian, active, evaluator.lb < evaluator.ub, workspace)
    return [[evaluator.constraint_name(i) for i in group] for group in groups]


def _of_fit(
    outcome: Outcome, evaluator: Differentiator, sample: Sample, y: Array, z: Array
) -> dict[str, Any]:
    """A fit's further fields. Error bars mean nothing away from a solution."""
    linearised = sample.derivatives and sample.derivatives.residuals
    r, J, _ = linearised or (evaluator.residuals(sample.x), None, None)
    fields = {"residuals": r.copy(), "residual_jacobian": J}
    if outcome.status is Status.SOLVED:
        return fields | error_bars(evaluator, sample, y, z)
    unknown = np.broadcast_to(np.nan, (evaluator.n, evaluator.n))
    return fields | {"covariance": unknown, "std_errors": unknown[0].copy()}
