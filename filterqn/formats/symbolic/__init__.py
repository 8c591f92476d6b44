"""From CasADi expressions to a Problem. CasADi supplies every derivative."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from filterqn.formats.symbolic.compiled import SX, Constraints, Jacobian, Scalar, Vector, casadi
from filterqn.formats.symbolic.hessian import LagrangianHessian
from filterqn.formats.symbolic.inspection import linear_rows, note_origin
from filterqn.formats.symbolic.sweeps import blocks_of, entries_of, pattern_of
from filterqn.problem import Problem

__all__ = ["SX", "casadi", "to_problem"]


def to_problem(
    x: SX,
    f: SX,
    c: SX,
    terms: sparse.csr_array | None = None,
    p: SX = None,
    **problem_keywords: Any,
) -> Problem:
    """The problem in the symbols `x` with objective `f` and constraints `c + terms @ x`.

    The column `c` may be empty or None. Linear terms are much cheaper in `terms` than in `c`.
    `p` are the symbols of any parameters. The keywords are Problem's, such as `x0`.
    """
    f = casadi.densify(casadi.SX(f))
    if c is not None and casadi.SX(c).numel():
        c = casadi.densify(casadi.vec(casadi.SX(c)))
        pattern = pattern_of(c, x)
        entries = entries_of(c, x, blocks_of(pattern), pattern.nnz)
        terms = sparse.csr_array(pattern.shape if terms is None else terms)
        problem_keywords |= {
            "constraints": Constraints(x, c, terms, p),
            "jacobian": Jacobian(x, entries, pattern, terms, p),
            "linear": linear_rows(c, x, np.arange(c.numel()), c.__getitem__),
        }
    else:
        for keyword in ("cl", "cu", "constraint_names"):
            problem_keywords.pop(keyword, None)
    gradient = casadi.densify(casadi.gradient(f, x))
    objective = Scalar(x, f, p)
    constraints = problem_keywords.get("constraints")
    hessian = LagrangianHessian(objective, constraints)
    problem = Problem(
        objective, gradient=Vector(x, gradient, p), hessian=hessian, **problem_keywords
    )
    note_origin(problem, (each.function for each in (objective, constraints) if each is not None))
    return problem
