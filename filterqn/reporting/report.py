"""From how a solve ended to the result that the user reads."""

from __future__ import annotations

import numpy as np

from filterqn.reporting.progress import Iterate, Outcome, Progress
from filterqn.result import Result, Status
from filterqn.termination import certificate

AT_THE_LAST_POINT = (Status.SOLVED, Status.UNBOUNDED, Status.STOPPED)  # the rest return the best


def report(outcome: Outcome, progress: Progress) -> Result:
    evaluator = progress.evaluator
    iterate = progress.current if outcome.status in AT_THE_LAST_POINT else progress.best
    iterate, final_state = outcome.iterate or iterate, progress.final_state()
    x, f, c, derivatives = iterate.sample
    multipliers = np.zeros(evaluator.m) if iterate.multipliers is None else iterate.multipliers
    gradient, bound_multipliers = np.full(evaluator.n, np.nan), np.zeros(evaluator.n)
    optimality, scales = np.nan, None
    if derivatives is not None:
        sample, found = iterate.sample, iterate.assessment
        scales = certificate.plain_scales(evaluator, sample) if found is None else found.scales
        gradient = derivatives.gradient
        if found is not None:
            optimality = found.optimality
        elif iterate.multipliers is not None:
            multipliers = certificate.signed(evaluator, multipliers)
            optimality = max(certificate.residuals(evaluator, sample, multipliers, scales)[1:])
        bound_multipliers = certificate.bound_multipliers(evaluator, sample, multipliers, scales)
        if iterate.row is not None:
            iterate.row["optimality"] = optimality
    violation = progress.violation(iterate.sample)
    return Result(
        x=x,
        fun=f,
        jac=gradient,
        constr=c,
        success=outcome.status is Status.SOLVED,
        status=outcome.status,
        message=_message(outcome, iterate, violation, progress),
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
    )


def _message(outcome: Outcome, iterate: Iterate, violation: float, progress: Progress) -> str:
    options, detail = progress.options, outcome.detail
    figures = f"violation {violation:.1e}"
    if not np.isnan(iterate.optimality):
        figures += f", optimality {iterate.optimality:.1e}"
    figures += f", tol {options.tol:g}"
    best = f"This is the best point so far ({figures})"
    uncertainty = iterate.assessment.uncertainty if iterate.assessment else 0.0
    match outcome.status:
        case Status.SOLVED if detail:
            return (
                f"Solved: the KKT test passed ({figures}). The constraints are nearly singular "
                f"here ({detail}), so the small violation moves the answer by much more than tol."
            )
        case Status.SOLVED:
            return f"Solved: the KKT test passed ({figures})."
        case Status.ITERATION_LIMIT:
            return f"Iteration limit reached (maxiter={options.maxiter}). {best}; {_MORE}."
        case Status.EVALUATION_LIMIT:
            return f"Evaluation limit reached (maxfev={options.maxfev}). {best}; {_MORE}."
        case Status.TIME_LIMIT:
            return f"Time limit reached (maxtime={options.maxtime:g} s). {best}; {_MORE}."
        case Status.INFEASIBLE:
            return (
                f"Locally infeasible: {detail}. This is the least infeasible point found "
                f"({figures}). Check those constraints, or try another start."
            )
        case Status.UNBOUNDED:
            return (
                f"Unbounded: the objective reached {iterate.sample.f:.3g} and still improves as "
                f"{detail} ({figures}). Look for a missing bound or constraint, or a wrong sign."
            )
        case Status.STALLED if detail:
            return f"Stalled: {detail} ({figures})."
        case Status.STALLED:
            return (
                f"Stalled: no step makes progress, and the KKT test fails ({figures}). The problem "
                "may be noisy or not smooth here, or may have no multipliers; try another start, "
                "x_scale, or a looser tol."
            )
        case Status.WRONG_DERIVATIVE:
            return (
                f"Wrong derivative: {detail}. The answer cannot be trusted ({figures}). "
                "check_derivatives lists every wrong entry."
            )
        case Status.NOISE_LIMIT if detail:
            return f"Noise limits the accuracy: {detail} ({figures})."
        case Status.NOISE_LIMIT if not uncertainty:
            return (
                f"Noise limits the accuracy: the values are too imprecise to tell which of two "
                f"nearby points is better ({figures}). Give more precise values, or loosen tol."
            )
        case Status.NOISE_LIMIT:
            return (
                f"Noise limits the accuracy: the functions' precision leaves optimality uncertain "
                f"by {uncertainty:.1e} ({figures}). Give exact derivatives or more precise "
                "values, or loosen tol."
            )
        case Status.NOT_FINITE:
            return (
                f"Not finite: every step from here gives NaN or inf ({figures}). Add bounds or "
                "linear constraints that keep x where the functions are defined."
            )
        case Status.QP_FAILURE:
            return (
                f"The QP back end failed (qp_solver={options.qp_solver!r}) on every radius tried "
                f"({figures}). Try another qp_solver."
            )
        case Status.INTERRUPTED:
            return f"Interrupted. {best}; pass it as warm_start to carry on."
    return f"Stopped by the callback, which raised StopIteration or returned True ({figures})."


_MORE = "raise the limit, or pass this result as warm_start"
