"""Importing this makes `SolverFactory("filterqn")` solve in this process, in both of Pyomo's APIs.

Pyomo's own writer turns the model into a .nl file, so every model means what it means to Ipopt.
"""

from __future__ import annotations

import dataclasses
import datetime
import io
import re
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

from filterqn._version import __version__
from filterqn.errors import InputError, ProblemFileError
from filterqn.formats import sol
from filterqn.interfaces import ampl
from filterqn.interfaces.extras import require_extra
from filterqn.interfaces.settings import Settings, read_settings
from filterqn.options import Options
from filterqn.result import Result, Status

with require_extra("pyomo", "6.11"):
    import pyomo.environ
    from pyomo import opt
    from pyomo.common.collections import Bunch
    from pyomo.common.errors import InfeasibleConstraintException
    from pyomo.common.tempfiles import TempfileManager
    from pyomo.common.timing import HierarchicalTimer
    from pyomo.contrib.solver.common import base, config, factory, results, util
    from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader
    from pyomo.contrib.solver.solvers import asl_sol_reader
    from pyomo.core.expr import replace_expressions
    from pyomo.core.kernel.block import IBlock
    from pyomo.core.staleflag import StaleFlagManager
    from pyomo.repn.plugins.nl_writer import NLWriter

__all__ = ["ClassicSolver", "Solver", "sensitivity"]

_VERSION = tuple(int(part) for part in re.findall(r"\d+", __version__)[:3])
_NAMED = 5  # integer variables in a message

# The termination condition for a solve code, in the classic API and in the new one.
_CONDITIONS = {sol.CROSSED_BOUNDS: ("infeasible", "provenInfeasible")} | {
    sol.SOLVE_CODES[status]: conditions
    for status, conditions in {
        Status.SOLVED: ("optimal", "convergenceCriteriaSatisfied"),
        Status.INFEASIBLE: ("infeasible", "locallyInfeasible"),
        Status.UNBOUNDED: ("unbounded", "unbounded"),
        Status.ITERATION_LIMIT: ("maxIterations", "iterationLimit"),
        Status.EVALUATION_LIMIT: ("maxEvaluations", "iterationLimit"),
        Status.TIME_LIMIT: ("maxTimeLimit", "maxTimeLimit"),
        Status.INTERRUPTED: ("userInterrupt", "interrupted"),
        Status.STOPPED: ("userInterrupt", "interrupted"),
        Status.STALLED: ("minStepLength", "minStepLength"),
        Status.NOISE_LIMIT: ("minStepLength", "minStepLength"),
    }.items()
}
_FAILURE = ("solverFailure", "error")


class ClassicSolver(opt.OptSolver):
    """What `pyomo.environ.SolverFactory("filterqn")` gives. `solution` is the latest `Result`."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"type": "filterqn"} | keywords)
        self.solution: Result | None = None
        self._version = _VERSION
        self._problem_format, self._results_format = opt.ProblemFormat.nl, opt.ResultsFormat.sol
        self._valid_problem_formats = [self._problem_format]
        self._valid_result_formats = {self._problem_format: [self._results_format]}
        self._capabilities = Bunch(linear=True, quadratic_objective=True, quadratic_constraint=True)

    def solve(self, model: Any, **keywords: Any) -> Any:
        """Solve a model, with the keywords of Pyomo's solvers, such as `tee` and `timelimit`."""
        given = {**self.options, **(keywords.pop("options", None) or {})}
        given |= self._options_string_to_dict(keywords.pop("options_string", ""))
        given.pop("solver", None)  # Pyomo's own, which names the executable
        self._settings = _settings(given, keywords.get("timelimit"))
        self._model, self._earlier, self.solution = model, self.solution, None
        keep = keywords.pop("keepfiles", False)
        if not isinstance(model, str):
            keywords["symbolic_solver_labels"] = True
        TempfileManager.push()
        try:
            return super().solve(model, **keywords)
        finally:
            TempfileManager.pop(remove=not keep)
            self._model = None
            if keep:
                print(f"Solver problem files: {self._problem_files}")

    def _apply_solver(self) -> Any:
        model, path, started = self._model, Path(self._problem_files[0]), time.perf_counter()
        streams = [sys.stdout] if self._tee else []
        with ExitStack() as files:
            if self._log_file:
                streams.append(files.enter_context(open(self._log_file, "w", encoding="utf-8")))
            try:
                answer = _answer(
                    path, model, self._variables(), self._settings, _Log(streams), self._earlier
                )
            except BaseException:
                self._symbol_maps().pop(self._smap_id, None)
                raise
        self.solution = answer.result
        if self._soln_file:
            sol.write(Path(self._soln_file), answer.request, answer.solution)
        self._outcome = self._results(answer)
        self._outcome.solver.time = time.perf_counter() - started
        return Bunch(rc=0)

    def _postsolve(self) -> Any:
        return self._outcome

    def _symbol_maps(self) -> dict[int, Any]:
        if isinstance(self._model, IBlock):
            return getattr(self._model, "._symbol_maps")
        return {} if isinstance(self._model, str) else self._model.solutions.symbol_map

    def _variables(self) -> Iterable[Any]:
        if symbols := self._symbol_maps().get(self._smap_id):
            yield from (item for symbol, item in symbols.bySymbol.items() if symbol[0] == "v")

    def _wants(self, suffix: str) -> bool:
        return any(re.match(pattern, suffix) for pattern in self._suffixes)

    def _results(self, answer: ampl.Answer) -> Any:
        request, found, result = answer
        outcome = opt.SolverResults()
        outcome.problem.number_of_variables = request.n
        outcome.problem.number_of_constraints = request.m
        solver, condition = outcome.solver, _CONDITIONS.get(found.code, _FAILURE)[0]
        solver.name, solver.id, solver.error_rc = self.name, found.code, 0
        solver.message = found.message.replace("\n", "; ")
        solver.termination_condition = opt.TerminationCondition[condition]
        # Pyomo shows the message of a warning. At an error it raises one that hides the cause.
        solver.status = opt.SolverStatus.warning if found.code else opt.SolverStatus.ok
        if result is None or found.x is None or result.status == Status.UNBOUNDED:
            return outcome
        solver.iterations = result.nit
        point = outcome.solution.add()
        point.message = solver.message
        point.status = getattr(opt.SolutionStatus, condition, opt.SolutionStatus.bestSoFar)
        columns = {"Value": found.x}
        columns |= {name: column for name, column in found.suffixes.items() if self._wants(name)}
        for j in range(request.n):
            point.variable[f"v{j}"] = {name: column.item(j) for name, column in columns.items()}
        if found.duals is not None and self._wants("dual"):
            for i, dual in enumerate(found.duals.tolist()):
                point.constraint[f"c{i}"] = {"Dual": dual}
        return outcome


class Solver(base.SolverBase):
    """What `pyomo.contrib.solver`'s factory gives. `solution` is the latest `Result`."""

    CONFIG = config.SolverConfig()
    # Without the writer's presolve, which would lose the duals of the constraints that it removes.
    CONFIG.declare("writer_config", NLWriter.CONFIG({"linear_presolve": False}))
    solution: Result | None = None

    def available(self) -> Any:
        return base.Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return _VERSION

    def solve(self, model: Any, **keywords: Any) -> Any:
        """Solve a model. The keywords are those of `config`."""
        started, outcome = time.perf_counter(), results.Results()
        self._earlier, self.solution = self.solution, None
        outcome.timing_info.start_timestamp = datetime.datetime.now(datetime.timezone.utc)
        outcome.solver_name, outcome.solver_version = self.name, _VERSION
        outcome.solver_config = chosen = self.config(value=keywords, preserve_implicit=True)
        outcome.timing_info.timer = timer = chosen.timer or HierarchicalTimer()
        settings = _settings(chosen.solver_options.value(), chosen.time_limit)
        StaleFlagManager.mark_all_as_stale()
        with tempfile.TemporaryDirectory() as passing:
            folder = Path(chosen.working_dir or passing)
            folder.mkdir(parents=True, exist_ok=True)
            timer.start("filterqn")
            try:
                message = self._solve_in(folder / "model.nl", model, settings, outcome)
            finally:
                timer.stop("filterqn")
        outcome.extra_info.solver_message = message = message.replace("\n", "; ")
        outcome.extra_info.iteration_count = self.solution.nit if self.solution else 0
        if outcome.solution_loader is None:
            outcome.solution_loader = NoSolutionSolutionLoader(model, message)
        if chosen.raise_exception_on_nonoptimal_result and (
            outcome.solution_status != results.SolutionStatus.optimal
        ):
            advice = "Set raise_exception_on_nonoptimal_result=False to get the results."
            raise util.NoOptimalSolutionError(f"{message} {advice}")
        if chosen.load_solutions:
            outcome.solution_loader.load_solution()
        outcome.timing_info.wall_time = time.perf_counter() - started
        return outcome

    def _solve_in(self, path: Path, model: Any, settings: Settings, outcome: Any) -> str:
        """Fill in the outcome's conditions and solution, and return the solver's message."""
        chosen, ended = outcome.solver_config, results.TerminationCondition
        try:
            info = _write(model, path, chosen.writer_config)
        except InfeasibleConstraintException as error:
            outcome.termination_condition = ended.provenInfeasible
            return ampl.headline(f"infeasible; {error}")
        if not (info.variables or info.eliminated_vars):
            outcome.termination_condition = ended.emptyModel
            return ampl.headline("no variable appears in the model's objective or constraints")
        data = asl_sol_reader.ASLSolFileData()
        data.objno = 0 if settings.objno is None else settings.objno - 1
        loader = asl_sol_reader.ASLSolFileSolutionLoader(data, info, model)
        if info.variables:
            log = _Log(chosen.tee)
            _, found, self.solution = _answer(
                path, model, info.variables, settings, log, self._earlier
            )
            outcome.solver_log = log.getvalue()
        else:
            found = sol.Solution(ampl.headline("solved by the writer's presolve"), 0)
        outcome.termination_condition = ended[_CONDITIONS.get(found.code, _FAILURE)[1]]
        if info.variables and found.x is None:
            return found.message

        data.primals = [] if found.x is None else found.x.tolist()
        data.duals = [] if found.duals is None else found.duals.tolist()
        data.var_suffixes = {k: dict(enumerate(v.tolist())) for k, v in found.suffixes.items()}
        outcome.solution_loader = loader
        options, status = Options(**settings.options), results.SolutionStatus
        tolerance = options.feasibility_tol or options.tol
        if found.code and self.solution and not self.solution.constr_violation <= tolerance:
            outcome.solution_status = status.infeasible
            return found.message
        outcome.solution_status = status.feasible if found.code else status.optimal
        if 0 <= data.objno < len(info.objectives):
            values = {id(variable): value for variable, value in loader.get_vars().items()}
            objective = replace_expressions(info.objectives[data.objno].expr, values)
            outcome.incumbent_objective = pyomo.environ.value(objective)
        return found.message


def sensitivity(model: Any, params: Any) -> Any:
    """Of a solved model: `found[variable]` is its slopes by these mutable `Param`s or fixed `Var`s.

    `found.fun` is the objective's, and `found.is_smooth` is as `filterqn.sensitivity` gives it.
    """
    from filterqn.interfaces.pyomo_sensitivity import slopes_by

    config = NLWriter.CONFIG({"linear_presolve": False, "scale_model": False})
    return slopes_by(model, params, lambda model, path: _write(model, path, config))


def _write(model: Any, path: Path, writer_config: Any) -> Any:
    files = [io.StringIO() for _ in range(3)]
    info = NLWriter().write(model, *files, config=writer_config, symbolic_solver_labels=True)
    for file, extension in zip(files, (".nl", ".row", ".col"), strict=True):
        path.with_suffix(extension).write_text(file.getvalue(), encoding="utf-8")
    return info


def _settings(given: dict[str, Any], time_limit: float | None) -> Settings:
    settings = read_settings(given)
    if time_limit is not None:
        settings.options["maxtime"] = min(time_limit, settings.options.get("maxtime", time_limit))
    return settings


class _Log(io.StringIO):
    """Keeps what is written, and passes it on."""

    def __init__(self, streams: Sequence[Any]) -> None:
        super().__init__()
        self.streams = streams

    def write(self, text: str) -> int:
        for stream in self.streams:
            stream.write(text)
        return super().write(text)

    def flush(self) -> None:
        for stream in self.streams:
            stream.flush()


def _answer(
    path: Path,
    model: Any,
    variables: Iterable[Any],
    settings: Settings,
    log: _Log,
    earlier: Result | None,
) -> ampl.Answer:
    """Solve the model's file, and speak of the model rather than of that file."""
    name = model if isinstance(model, str) else model.name or "unknown"
    if integers := [each.name for each in variables if not each.is_continuous()]:
        more = f" and {len(integers) - _NAMED} more" if len(integers) > _NAMED else ""
        raise InputError(
            f"integer and binary variables are not supported, and the model has "
            f"{', '.join(integers[:_NAMED])}{more}; fix them, or relax them with "
            "TransformationFactory('core.relax_integer_vars')"
        )
    place = re.compile(rf"{re.escape(str(path))}(, line \d+)?: ")
    if not log.streams:  # As with an executable, only `tee` shows the table.
        settings.options["disp"] = False
    try:
        with redirect_stdout(log) if log.streams else nullcontext():
            answer = ampl.answer(path, settings, name, earlier, disp=True)
    except ProblemFileError as error:
        raise InputError(place.sub("", str(error))) from None
    solution = dataclasses.replace(answer.solution, message=place.sub("", answer.solution.message))
    if not settings.silent:
        print(solution.message, file=log, flush=True)
    return answer._replace(solution=solution)


factory.SolverFactory.register("filterqn", doc="filterqn, in this process")(Solver, ClassicSolver)
