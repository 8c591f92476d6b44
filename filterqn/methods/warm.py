"""A solve's first start, and the memory that a result keeps for a later warm start.

The memory is a dict of plain arrays with a version, since users pickle results.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from filterqn.arrays import Array, norm_inf
from filterqn.derivatives.differentiator import Differentiator
from filterqn.hessian.protocol import Hessian
from filterqn.linalg.kkt import Workspace
from filterqn.methods import sweep
from filterqn.methods.context import Context
from filterqn.methods.run import Run
from filterqn.methods.start import Model, Start
from filterqn.reporting.progress import Progress
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import ScaledProblem
from filterqn.scaling.scales import Scaling
from filterqn.termination.feasibility import excused_at_start
from filterqn.termination.kkt import Assessment, KKTTest

Memory = dict[str, Any]
VERSION = 1
SAME_SCALING = 1e4  # rows whose natural scale has changed by more belong to another problem
LEAST_RADIUS = 0.1  # the last run's may have shrunk for reasons that are gone


def begin(
    progress: Progress, workspace: Workspace, sample: Sample, earlier: Any
) -> tuple[Context, Start]:
    """A solve's context and first start. `earlier` is the result to carry on from, or None."""
    evaluator, options = progress.evaluator, progress.options
    relaxation = excused_at_start(evaluator, sample, options.tol)
    problem = ScaledProblem.around(evaluator, sample, options.x_scale, relaxation)
    test = KKTTest(evaluator, options, sample)
    multipliers, sides = _multipliers(earlier, problem)
    if (memory := _usable_memory(earlier, problem)) is None:
        context = Context(evaluator, options, progress, test, workspace)
        if multipliers is None or "memory" in earlier:
            return context, Start(problem, sample)
        model = Model(Hessian.of(np.empty((problem.n, 0))), problem.scaling, multipliers)
        return context, Start(problem, sample, model=model, working_set=sides)

    objective = np.sign(problem.scaling.objective) * memory["objective"]
    problem = problem.rescaled(Scaling(memory["variables"], float(objective), memory["rows"]))
    if (curvatures := memory.get("curvatures")) is not None:
        test.note_curvatures(sample.x, curvatures)
    path = memory.get("path") if earlier.get("success") else None
    path = path and sweep.with_change(path, problem, sample)
    B = Hessian(memory["U"], memory["Q"], memory["sigma"], memory["scales"])
    start = Start(
        problem,
        sample,
        model=Model(B, problem.scaling, multipliers),
        working_set=sides if memory["sides"] is None else memory["sides"],
        radius=max(memory["radius"], LEAST_RADIUS),
        predicted=sweep.predict(path, problem) if path else None,
    )
    return Context(evaluator, options, progress, test, workspace, path), start


def memory_of(run: Run, B: Hessian, working_set: Array | None, x: Array) -> Memory:
    """Of the last run. x is its best guess at the solution, for predicting the next one."""
    scaling, current = run.problem.scaling, run.progress.current
    path, found = None, current.assessment
    if current.multipliers is not None and current.sample.derivatives is not None:
        at_x = sweep.conditions(run.problem, current.sample, current.multipliers)
        path = sweep.extended(run.context.path, x, current.multipliers, at_x)
    return {
        "version": VERSION,
        "path": path,
        "variables": scaling.variables,
        "objective": abs(scaling.objective),
        "rows": scaling.rows,
        "U": B.U,
        "Q": B.Q,
        "sigma": B.sigma,
        "scales": B.scales,
        "sides": working_set,
        "radius": run.radius,
        "curvatures": found and found.local.changes / found.local.lengths,
        "noise": run.evaluator.remember(),
        **({} if found is None else _sizes(run, found)),
    }


def _sizes(run: Run, found: Assessment) -> Memory:
    """For sensitivities."""
    evaluator, local = run.evaluator, found.local
    noise = evaluator.lagrangian_noise(found.multipliers)
    relative = max(noise / local.size if local.size else 0.0, norm_inf(evaluator.noise))
    return {"lengths": local.lengths, "size": local.size, "relative_noise": float(relative)}


def recall_noise(evaluator: Differentiator, earlier: Any) -> None:
    """Before the first derivatives are taken."""
    memory = None if earlier is None else earlier.get("memory")
    if memory is not None and memory["version"] == VERSION and memory.get("noise") is not None:
        evaluator.recall(memory["noise"])
        evaluator.use_scales(memory["variables"])


def _multipliers(earlier: Any, problem: ScaledProblem) -> tuple[Array | None, Array | None]:
    """The earlier ones, and the working set that they imply."""
    y, z = (
        None if earlier is None else earlier.get(key)
        for key in ("multipliers", "bound_multipliers")
    )
    if y is None or z is None or (np.size(y), np.size(z)) != (problem.m, problem.n):
        return None, None
    sides = np.sign(np.nan_to_num(np.append(y, z))) * problem.evaluator.sign
    reachable = np.where(
        sides > 0, np.append(problem.cl, problem.lb), np.append(problem.cu, problem.ub)
    )
    return (y, sides * np.isfinite(reachable)) if np.isfinite(y).all() else (None, None)


def _usable_memory(result: Any, problem: ScaledProblem) -> Memory | None:
    """None if the result has none, or it would mislead."""
    memory = None if result is None else result.get("memory")
    if memory is None or memory["version"] != VERSION:
        return None
    # Only rows that have shrunk matter: the KKT test would be too lenient with them.
    return memory if (problem.scaling.rows <= SAME_SCALING * memory["rows"]).all() else None
