"""`solve`: from a problem and options to a result."""

from __future__ import annotations

from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp

from filterqn import hessian
from filterqn.arrays import norm_1
from filterqn.derivatives.differentiator import Differentiator
from filterqn.derivatives.noise import inward_direction
from filterqn.errors import InputError, warn
from filterqn.evaluation.calls import LimitReached
from filterqn.evaluation.start import moved_inside, warm_point
from filterqn.linalg.kkt import Workspace
from filterqn.methods import reduced, warm
from filterqn.methods.barrier import barrier, pays
from filterqn.methods.context import Context
from filterqn.methods.exit import Exit
from filterqn.methods.filter_sqp import filter_sqp
from filterqn.methods.gauss_newton import gauss_newton
from filterqn.methods.recovery import solve_by
from filterqn.methods.start import Start, may_use_barrier
from filterqn.model.inputs import read_steps
from filterqn.options import Options, merge_options
from filterqn.problem import Problem
from filterqn.qp import backends
from filterqn.reporting.log import Log, print_verdict
from filterqn.reporting.progress import Outcome, Progress, Stopped
from filterqn.reporting.report import report
from filterqn.result import Result, Status
from filterqn.scaling.sample import Sample

NUDGE = 1e-3  # of the variables' scales
STUCK = (Status.STALLED, Status.NOT_FINITE, Status.INFEASIBLE)


def solve(problem: Problem, options: Options | None = None, **keywords: Any) -> Result:
    """Find a local solution of `problem`.

    Options are keywords, such as `solve(problem, tol=1e-8)`, an `Options`, or both; keywords win.
    `result.success` means that the KKT test passed. Otherwise `result.message` names the cause.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, as load() returns, not {problem!r}")
    options = merge_options(options, keywords)
    result = _solve(problem, options)
    if options.disp:
        print_verdict(result)
    return result


def solve_without_verdict(problem: Problem, **keywords: Any) -> Result:
    """`solve` for the command and the interfaces, which end the log in words of their own."""
    return _solve(problem, merge_options(None, keywords))


def _solve(problem: Problem, options: Options) -> Result:
    log = Log() if options.disp else None
    if options.algorithm != "reduced":
        hessian.check_choice(options.hessian, problem.n)
    if options.algorithm == "barrier" and (problem._hessian is None or options.hessian != "auto"):
        raise InputError("algorithm='barrier' needs the problem's Hessian, and hessian='auto'")
    backends.check_choice(options.qp_solver)
    if options.x_scale is not None:
        read_steps(options.x_scale, problem.n, "option x_scale")

    with Differentiator(problem, options, warm_point(options.warm_start, problem)) as evaluator:
        _check_warm_rows(options.warm_start, evaluator.m)
        if options.algorithm == "reduced":
            reduced.check_problem(evaluator, options)
        if log is not None:
            log.open(evaluator, options)
        start = Sample(evaluator.x0, evaluator.f0, evaluator.c0)
        progress = Progress(evaluator, options, start, log)
        workspace = Workspace(evaluator.calls.time_left)
        # NaN and overflow are handled where they are compared; a warning would only alarm.
        with np.errstate(all="ignore"):
            outcome = _outcome(progress, workspace)
            if log is not None:
                log.close()
            workspace.ignore_time()
            result = report(outcome, progress, workspace)
        if result.status in STUCK:
            scales = np.maximum(abs(evaluator.x0), evaluator.scales)
            evaluator.landings.raise_if_barred(result.x, scales, result.status is Status.NOT_FINITE)
        _hide_unmeasured_slopes(result, evaluator)
        _leave_model_at(result, evaluator, options)
        return result


def _phase(context: Context, start: Start) -> Exit:
    if start.by_barrier:
        return barrier(context, start)
    if context.options.algorithm == "reduced":
        return reduced.reduced_sqp(context, start)
    return (filter_sqp if context.evaluator.loss is None else gauss_newton)(context, start)


def _outcome(progress: Progress, workspace: Workspace) -> Outcome:
    evaluator, options = progress.evaluator, progress.options
    earlier = None if options.algorithm == "reduced" else options.warm_start
    try:
        try:
            warm.recall_noise(evaluator, earlier)
            sample = _linearised_start(evaluator)
            context, start = warm.begin(progress, workspace, sample, earlier)
            if may_use_barrier(evaluator, options) and (
                options.algorithm == "barrier" or (earlier is None and pays(start.problem))
            ):
                start = replace(start, by_barrier=True)
                progress.remark("The barrier phase comes first")
            outcome = solve_by(_phase, context, start)
        except LimitReached as limit:
            outcome = Outcome(limit.status)
        progress.announce()
        return outcome
    except Stopped:
        return Outcome(Status.STOPPED)
    except KeyboardInterrupt:
        if not options.catch_interrupt:
            raise
        return Outcome(Status.INTERRUPTED)
    finally:  # Whatever was raised, the log shows how far the solve came.
        progress.announce(calls_back=False)


def _hide_unmeasured_slopes(result: Result, evaluator: Differentiator) -> None:
    if evaluator.differenced:
        x, multipliers = result.x, result.multipliers
        in_objective = evaluator.unmeasured(x, np.append(1.0, np.zeros(multipliers.size)))
        result.jac = np.where(in_objective, np.nan, result.jac)
        result.bound_multipliers[evaluator.unmeasured(x, np.append(1.0, multipliers))] = np.nan


def _leave_model_at(result: Result, evaluator: Differentiator, options: Options) -> None:
    try:
        arrived = evaluator.calls.finish_at(result.x)
    except KeyboardInterrupt:
        if not options.catch_interrupt:
            raise
        arrived = True  # Whoever interrupts knows that the model was cut short.
    if not arrived:
        warn("the functions failed when they were run once more at result.x", RuntimeWarning)
    result.nfev = evaluator.nfev


def _check_warm_rows(result: Any, m: int) -> None:
    if result is not None and "constr_violation" in result and "multipliers" in result:
        count = len(result.get("constr", result["multipliers"]))
        if count != m:
            raise InputError(
                f"option warm_start is a result with {count} constraints, but this problem has {m}"
            )


def _linearised_start(evaluator: Differentiator) -> Sample:
    x, f, c = evaluator.x0, evaluator.f0, evaluator.c0
    start = Sample(x, f, c, evaluator.derivatives(x, f, c))
    if (fault := _first_not_finite(start, evaluator)) is None:
        return start
    # A root has no slope on its bound, nor a norm at 0, but both have one close by.
    lb, ub = evaluator.lb, evaluator.ub
    aside = x + NUDGE * inward_direction(x, evaluator.scales, lb, ub)
    for moved in (moved_inside(x, lb, ub), aside):
        if moved is not None:
            values = evaluator.values(moved)
            if abs(values[0]) + norm_1(values[1]) < inf:
                start = Sample(moved, *values, evaluator.derivatives(moved, *values))
                if _first_not_finite(start, evaluator) is None:
                    return start
    if evaluator.calls.functions.failure is None and evaluator.start_patching():
        start = Sample(x, f, c, evaluator.derivatives(x, f, c))
        if _first_not_finite(start, evaluator) is None:
            return start
    evaluator.explain_failed_start()
    raise InputError(f"{fault} at the start (x0): start where every derivative is finite")


def _first_not_finite(sample: Sample, evaluator: Differentiator) -> str | None:
    gradient, jacobian = sample.gradient, sample.jacobian
    entries = jacobian.data if evaluator.structure.sparse_jacobian else jacobian.ravel()
    if norm_1(gradient) + norm_1(entries) < inf:
        return None
    stacked = sp.vstack((sp.csr_array(gradient[None]), sp.csr_array(jacobian)), format="coo")
    k = np.isfinite(stacked.data).argmin()
    i, j = int(stacked.row[k]), int(stacked.col[k])
    function = evaluator.row_name(i - 1) if i else "the objective"
    return f"the derivative of {function} by {evaluator.variable_name(j)} is {stacked.data[k]}"
