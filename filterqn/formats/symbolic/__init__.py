"""From CasADi expressions to a Problem. CasADi supplies every derivative."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from filterqn.arrays import Mask
from filterqn.formats.symbolic.compiled import SX, Constraints, Jacobian, Scalar, Vector, casadi
from filterqn.formats.symbolic.hessian import LagrangianHessian
from filterqn.formats.symbolic.sweeps import blocks_of, entries_of, pattern_of
from filterqn.problem import Problem

__all__ = ["SX", "casadi", "to_problem"]


def to_problem(
    x: SX, f: SX, c: SX, terms: sparse.csr_array | None = None, **problem_keywords: Any
) -> Problem:
    """The problem in the symbols `x` with objective `f` and constraints `c + terms @ x`.

    The column `c` may be empty or None. Linear terms are much cheaper in `terms` than in `c`.
    The keywords are Problem's: `x0`, the bounds, names and so on.
    """
    f = casadi.densify(casadi.SX(f))
    if c is not None and casadi.SX(c).numel():
        c = casadi.densify(casadi.vec(casadi.SX(c)))
        pattern = pattern_of(c, x)
        entries = entries_of(c, x, blocks_of(pattern), pattern.nnz)
        terms = sparse.csr_array(pattern.shape if terms is None else terms)
        problem_keywords |= {
            "constraints": Constraints(x, c, terms),
            "jacobian": Jacobian(x, entries, pattern, terms),
            "linear": _linear_rows(c, x),
        }
    else:
        for keyword in ("cl", "cu", "constraint_names"):
            problem_keywords.pop(keyword, None)
    gradient = casadi.densify(casadi.gradient(f, x))
    objective = Scalar(x, f)
    hessian = LagrangianHessian(objective, problem_keywords.get("constraints"))
    return Problem(objective, gradient=Vector(x, gradient), hessian=hessian, **problem_keywords)


def _linear_rows(c: SX, x: SX) -> Mask:
    linear = ~np.array(casadi.which_depends(c, x, 2, True), dtype=bool)
    # A step such as floor(x) has a constant derivative too. Bisection finds the rows with one.
    suspects = [np.flatnonzero(linear)]
    while suspects:
        rows = suspects.pop()
        if rows.size and not c[rows.tolist()].is_smooth():
            if rows.size == 1:
                linear[rows] = False
            else:
                suspects += np.array_split(rows, 2)
    return linear
