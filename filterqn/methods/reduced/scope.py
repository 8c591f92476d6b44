"""Which problems and options the reduced-Hessian method takes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from filterqn.arrays import Array
from filterqn.derivatives.differentiator import Differentiator
from filterqn.errors import InputError
from filterqn.methods.reduced.augmented import most_vectors
from filterqn.options import Options

ADVICE = "use the default, algorithm='filter'"


def check_problem(evaluator: Differentiator, options: Options) -> None:
    """Refuse what the method does not cover. Fixed variables and free rows are no obstacle."""
    if options.hessian not in ("auto", "lowrank", "bfgs"):
        raise InputError(
            f"algorithm='reduced' keeps a BFGS matrix of its own; for hessian={options.hessian!r}, "
            f"{ADVICE}"
        )
    _refuse_sides(evaluator.cl, evaluator.cu, evaluator.row_name, "is an inequality")
    _refuse_sides(evaluator.lb, evaluator.ub, evaluator.variable_name, "has a bound")
    freedom = np.sum(evaluator.lb < evaluator.ub) - np.sum(evaluator.cl == evaluator.cu)
    if freedom > most_vectors(evaluator.n):
        raise too_large(evaluator.n, f"this problem has {freedom}")


def too_large(n: int, finding: str) -> InputError:
    return InputError(
        f"algorithm='reduced' takes at most {most_vectors(n)} degrees of freedom with {n} "
        f"variables, and {finding}: {ADVICE}"
    )


def _refuse_sides(lower: Array, upper: Array, name: Callable[[int], str], fault: str) -> None:
    limited = ((lower < upper) & (np.isfinite(lower) | np.isfinite(upper))).nonzero()[0]
    if limited.size:
        others = f" (and {limited.size - 1} more)" if limited.size > 1 else ""
        raise InputError(
            f"algorithm='reduced' takes equalities only, and {name(int(limited[0]))} {fault}"
            f"{others}: {ADVICE}"
        )
