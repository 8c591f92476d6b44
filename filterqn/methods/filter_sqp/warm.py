"""Warm starts: what a result keeps of its last run, and how a new run takes it up.

The memory is a dict of plain arrays with a version, since users pickle results.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from filterqn.hessian.protocol import Factors
from filterqn.methods.filter_sqp.run import Run
from filterqn.reporting.progress import Leftovers
from filterqn.scaling.scaled import ScaledProblem
from filterqn.scaling.scales import Scaling

Memory = dict[str, Any]
VERSION = 1
MOST_DIRECTIONS = 100  # of B that are carried over
SAME_UNITS = 1e4  # rows whose natural scale has changed by more belong to another problem
LEAST_RADIUS = 0.1  # the last run's may have shrunk for reasons that are gone


def leftovers(run: Run) -> Leftovers:
    """The filter, with f in the user's units, and the memory."""
    scaling, B = run.problem.scaling, run.factors
    memory = {
        "version": VERSION,
        "variables": scaling.variables,
        "objective": abs(scaling.objective),
        "rows": scaling.rows,
        "U": B.U,
        "Q": B.Q,
        "sigma": B.sigma,
        "scales": B.scales,
        "sides": run.qp.sides,
        "radius": run.radius,
    }
    return Leftovers([(h, f / scaling.objective) for h, f in sorted(run.filter.entries)], memory)


def usable_memory(result: Any, problem: ScaledProblem) -> Memory | None:
    """The memory of the option `warm_start`, unless there is none or it would mislead."""
    memory = None if result is None else result.get("memory")
    if memory is None or memory["version"] != VERSION:
        return None
    # Only rows that have shrunk matter: the KKT test would be too lenient with them.
    return memory if (problem.scaling.rows <= SAME_UNITS * memory["rows"]).all() else None


def same_units(memory: Memory, problem: ScaledProblem) -> ScaledProblem:
    objective = np.sign(problem.scaling.objective) * memory["objective"]
    scaling = Scaling(memory["variables"], float(objective), memory["rows"])
    return problem.rescaled(scaling)


def recall(memory: Memory, run: Run) -> None:
    """Give a new run the working set, the radius and B.

    B is taught through the protocol, so that any model can take over from any other: updates
    along conjugate directions keep one another's secant conditions.
    """
    run.qp.sides, run.radius = memory["sides"], max(memory["radius"], LEAST_RADIUS)
    B = Factors(memory["U"], memory["Q"], memory["sigma"], memory["scales"])
    if not B.U.size:
        return
    known = (B.Q.T / B.scales).T if B.Q.size else np.linalg.pinv(B.U).T
    known = known[:, :MOST_DIRECTIONS]
    # With U'known = orthogonal times triangle, dividing by the triangle makes them conjugate.
    orthogonal, triangle = np.linalg.qr(B.U.T @ known)
    pivots = abs(triangle.diagonal())
    rank = int(np.logical_and.accumulate(pivots > 1e-12 * pivots.max()).sum())
    steps = solve_triangular(
        triangle[:rank, :rank], known[:, :rank].T, trans="T", check_finite=False
    )
    changes = (B.U @ orthogonal[:, :rank]).T
    for d, y in zip(steps[::-1], changes[::-1], strict=True):  # The newest comes last.
        run.hessian.update(d.copy(), y.copy())
