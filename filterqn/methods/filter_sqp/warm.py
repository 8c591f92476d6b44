"""Warm starts: what a result keeps of its last run, and how a new run takes it up.

The memory is a dict of plain arrays with a version, since users pickle results.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from filterqn.hessian.protocol import Hessian
from filterqn.hessian.quasi_newton import SHORT
from filterqn.methods.filter_sqp import sweep
from filterqn.methods.filter_sqp.run import FilterRun
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import QPVerdict
from filterqn.reporting.progress import FinalState
from filterqn.scaling.scaled import ScaledProblem
from filterqn.scaling.scales import Scaling

Memory = dict[str, Any]
VERSION = 1
SAME_SCALING = 1e4  # rows whose natural scale has changed by more belong to another problem
LEAST_RADIUS = 0.1  # the last run's may have shrunk for reasons that are gone


def final_state(run: FilterRun) -> FinalState:
    """The filter, with f in the user's units, and the memory."""
    scaling, B = run.problem.scaling, run.factors
    found = run.progress.current.assessment
    memory = {
        "version": VERSION,
        "path": _path_to_here(run),
        "variables": scaling.variables,
        "objective": abs(scaling.objective),
        "rows": scaling.rows,
        "U": B.U,
        "Q": B.Q,
        "sigma": B.sigma,
        "scales": B.scales,
        "sides": run.qp.working_set,
        "radius": run.region.radius,
        "curvatures": found and found.local.changes / found.local.lengths,
    }
    return FinalState([(h, f / scaling.objective) for h, f in sorted(run.filter.entries)], memory)


def usable_memory(result: Any, problem: ScaledProblem) -> Memory | None:
    """The memory of the option `warm_start`, unless there is none or it would mislead."""
    memory = None if result is None else result.get("memory")
    if memory is None or memory["version"] != VERSION:
        return None
    # Only rows that have shrunk matter: the KKT test would be too lenient with them.
    return memory if (problem.scaling.rows <= SAME_SCALING * memory["rows"]).all() else None


def same_scaling(memory: Memory, problem: ScaledProblem) -> ScaledProblem:
    objective = np.sign(problem.scaling.objective) * memory["objective"]
    scaling = Scaling(memory["variables"], float(objective), memory["rows"])
    return problem.rescaled(scaling)


def recall(memory: Memory, run: FilterRun) -> None:
    """Give a new run the working set, the radius and B."""
    run.qp.working_set = memory["sides"]
    if (curvatures := memory.get("curvatures")) is not None:
        run.problem.learner.measured(run.start.user.x, curvatures)
    run.region.reset(max(memory["radius"], LEAST_RADIUS))
    B = Hessian(memory["U"], memory["Q"], memory["sigma"], memory["scales"])
    run.hessian.recall(B)
    _follow_path(memory, run)


def _follow_path(memory: Memory, run: FilterRun) -> None:
    """Start from the predicted solution, if there is one and it is no worse than the last."""
    progress, start, path = run.progress, run.start, memory.get("path")
    result = progress.options.warm_start
    if path is None or not result.get("success"):
        return
    path = sweep.with_change(path, run.problem, start.user)
    # `final_state` takes it from there, whichever run is the last.
    progress.options = replace(progress.options, warm_start={**result, "path": path})
    if (x := sweep.predict(path, run.problem)) is None:
        return
    trial = run.evaluate(x)
    length = start.length(trial.x - start.x)
    if trial.h < start.h or (trial.f < start.f and trial.h <= max(start.h, length**2)):
        trial = run.problem.linearise(trial)
        if trial.slope + trial.steepness < np.inf:
            run.start = trial
            run.record(trial, Verdict.START, length, "predicted")


def _path_to_here(run: FilterRun) -> sweep.Path | None:
    current = run.progress.current
    if current.multipliers is None or current.sample.derivatives is None:
        return None
    earlier = (run.progress.options.warm_start or {}).get("path")
    x, point = current.sample.x, run._posed
    if earlier is not None and point is not None and point.user is current.sample:
        # Extrapolation magnifies errors, and the step that was not needed removes most of them.
        step = run.qp.solve(run.problem.step_limits(point, run.region.radius))
        if step.verdict is QPVerdict.SOLVED and point.length(step.d) <= SHORT:
            x = x + step.d * run.problem.scaling.variables
    at_x = sweep.conditions(run.problem, current.sample, current.multipliers)
    return sweep.extended(earlier, x, current.multipliers, at_x)
