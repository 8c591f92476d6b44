"""A result's message: the cause, the figures behind it, and a remedy.

They are worded for Python. `advice.py` rewrites some phrases, and `cli/wording.py` the keywords.
"""

from __future__ import annotations

import math

from filterqn.options import Options
from filterqn.reporting.progress import Iterate, Outcome
from filterqn.result import Status

_MORE = "raise the limit, or pass this result as warm_start"


def message(outcome: Outcome, iterate: Iterate, violation: float, options: Options) -> str:
    detail = outcome.detail
    figures = f"violation {violation:.1e}"
    if not math.isnan(iterate.optimality):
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
                f"by {min(uncertainty, 1):.1e} ({figures}). Give exact derivatives or more precise "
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
