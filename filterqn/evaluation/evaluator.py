"""One solve's view of the user's functions: clean values, in the user's units."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from filterqn.arrays import Array, Matrix, clip, norm_1
from filterqn.errors import EvaluationError, InputError
from filterqn.evaluation.calls import Calls, LimitReached
from filterqn.evaluation.functions import FLOAT, Functions, Outputs
from filterqn.evaluation.kept import NOISE_GAIN, KeptRows
from filterqn.evaluation.landings import Landings
from filterqn.evaluation.precision import Precision
from filterqn.evaluation.start import moved_inside
from filterqn.model import inputs
from filterqn.model.blocks import CENTRAL, FORWARD, JOINT, MATRIX, Block, spans_of
from filterqn.model.limits import Tightened
from filterqn.model.statement import Statement
from filterqn.model.structure import Structure
from filterqn.options import Options

Opened = TypeVar("Opened", bound="Evaluator")

REMEMBERED = 4  # points; a solver may go back to a trial that it made a moment ago


class Evaluator:
    """A context manager, since it may hold a journal and workers. Making it evaluates the start.

    The objective is as stated, not negated for a maximum. `noise` and `absolute_noise` are the
    precision of (f, c) as far as it is known. A fit has a `loss`, and its residuals are further
    rows after (f, c).
    """

    def __init__(self, problem: Statement, options: Options, x0: Array | None = None) -> None:
        self.problem, self.n, self.lb, self.ub = problem, problem.n, problem.lb, problem.ub
        self.sign, self.loss = -1.0 if problem.maximize else 1.0, problem._loss
        inputs.check_range(self.lb, self.ub, ("lb", "ub"))  # They may have been edited.
        self.tightened = self._tighten()
        stated = problem.x0 if x0 is None else x0
        self.x0 = clip(stated, self.lb, self.ub)
        self._blocks = blocks = problem._blocks
        functions = Functions(problem)
        self.parameters = functions.parameters
        self.calls = Calls(functions, options.maxfev, options.maxtime)
        self._called = self.calls.called
        self.calls.kept = kept = KeptRows.of(blocks, self.lb, self.ub, self.x0)
        self.landings = functions.landings = Landings(self.lb, self.ub, stated, kept)
        self._recent: dict[bytes, Outputs] = {}
        self._ahead: dict[bytes, Outputs] = {}
        self._resources: ExitStack | None = None
        try:
            if options.journal is not None or options.workers is not None:
                self._open_resources(options)
            self._start(options)
        except BaseException as error:
            self.__exit__(type(error), error, error.__traceback__)
            raise

    def _tighten(self) -> Tightened | None:
        problem = self.problem
        if problem._limits_at is None or problem._rows is None:
            return None
        limits = problem._limits_at(problem.parameters)
        tightened = Tightened(limits, self.lb, self.ub, *problem._rows[:2])
        self.lb, self.ub = tightened.lb, tightened.ub
        return tightened

    def _open_resources(self, options: Options) -> None:
        # Most solves need neither, and their imports are slow.
        from filterqn.evaluation.journal import open_journal
        from filterqn.evaluation.workers import open_workers

        self._resources = stack = ExitStack()
        if options.workers is not None:
            self.calls.spread = stack.enter_context(open_workers(options.workers))
        if options.journal is not None:
            journal = open_journal(options.journal, self.problem, self.calls.functions)
            self.calls.journal = stack.enter_context(journal)

    def _start(self, options: Options) -> None:
        blocks = self._blocks
        outputs = self._outputs(self.x0)
        if not outputs.are_finite:
            outputs = self._start_inside() or outputs
        heights = [block.size or 0 for block in blocks]
        for k, values in outputs.values.items():
            heights[k] = values.size
        self.calls.functions.sizes = list(heights)
        self.spans = spans_of([1, *heights[1:]])  # each block's rows among (f, c)
        self.cl, self.cu, self.linear = self.problem._fit_rows(heights[1:])
        inputs.check_range(self.cl, self.cu, ("cl", "cu"))
        if self.tightened is not None:
            self.cl, self.cu = self.tightened.cl, self.tightened.cu
        self.m = m = self.cl.size
        if self.loss is not None:
            self.spans[0] = slice(1 + m, 1 + m + heights[0])
        self.structure = Structure.of(self.n, m, options.rmax)
        self.calls.functions.dense = not self.structure.sparse_jacobian
        self._matrices = {
            k: self._convert(block.matrix)
            for k, block in enumerate(blocks)
            if block.method == MATRIX
        }
        self.precision = Precision(max(1 + m, self.spans[0].stop))
        if self.calls.kept is not None:
            self.precision.relative *= NOISE_GAIN
        self.noise = self.precision.relative[: 1 + m]
        self.absolute_noise = self.precision.absolute[: 1 + m]
        self.f0, self.c0 = self.values(self.x0)
        if not abs(self.f0) + norm_1(self.c0) < np.inf:
            self._refuse_start()
        self.calls.reserve_last_call()

    def _start_inside(self) -> Outputs | None:
        """Move the start off its bounds, if the functions are finite there."""
        if (inside := moved_inside(self.x0, self.lb, self.ub)) is not None:
            with suppress(LimitReached):
                if (outputs := self.calls.values(inside)).are_finite:
                    self.x0, self._recent = inside, {inside.tobytes(): outputs}
                    self.calls.functions.failure = None
                    return outputs
        self.explain_failed_start()
        return None

    def explain_failed_start(self) -> None:
        """Raise what the functions have raised, if that is why the start is of no use."""
        failure = self.calls.functions.failure
        if isinstance(failure, EvaluationError):
            raise InputError(
                f"the functions fail at the start (x0), with {failure!r}: start where they work"
            ) from failure
        if failure is not None:
            raise failure

    def _refuse_start(self) -> None:
        y = self.all_rows(self.x0, self.f0, self.c0)
        faults = np.append(np.flatnonzero(~np.isfinite(y)), 0)  # f alone, if only a sum overflows
        causes = faults[faults > self.m]  # residuals, which spoil f too
        i = int((causes if causes.size else faults)[0])
        name = self.function_name(i)
        moved = ", moved within the bounds" if (self.x0 != self.problem.x0).any() else ""
        raise InputError(
            f"{name} is {y[i]} at the start (x0{moved}): start where every function is finite"
        )

    def __enter__(self: Opened) -> Opened:
        return self

    def __exit__(self, *failure: Any) -> None:
        if self._resources is not None:
            self._resources.__exit__(*failure)

    @property
    def nfev(self) -> int:
        """The points at which values were computed, those of differences included."""
        return self.calls.nfev

    def check_time(self) -> None:
        self.calls.check_time()

    def values(self, x: Array) -> tuple[float, Array]:
        """The objective and the constraints at x, which must be within the bounds."""
        values = self._outputs(x).values
        for k, part in values.items():
            if part.dtype is not FLOAT:
                self.precision.relative[self.spans[k]] = np.finfo(part.dtype).eps
        f = values[0].item() if self.loss is None else self.loss.cost(self.residuals(x))
        count = len(self.spans)
        if count == 1:
            return f, np.empty(0)
        if count == 2:
            return f, self._matrices[1].dot(x) if self._matrices else values[1].astype(FLOAT)
        matrices = self._matrices
        parts = [matrices[k].dot(x) if k in matrices else values[k] for k in range(1, count)]
        return f, np.concatenate(parts, dtype=FLOAT)

    def residuals(self, x: Array) -> Array:
        """A fit's residuals. They cost nothing at a recent point, and must not be changed."""
        return self._outputs(x).values[0].astype(FLOAT, copy=False)  # type: ignore[no-any-return]

    def all_rows(self, x: Array, f: float, c: Array) -> Array:
        """(f, c) as one vector, followed in a fit by the residuals."""
        return np.concatenate(([f], c) if self.loss is None else ([f], c, self.residuals(x)))

    def prepare(self, points: list[Array]) -> None:
        """These will be asked for next, so let the workers compute them side by side."""
        calls, known = self.calls, self._recent.keys() | self._ahead.keys()
        fresh = {key: x for x in points if (key := x.tobytes()) not in known}
        # Workers return no derivatives, and do not keep to `keep_feasible` by themselves.
        is_plain = calls.kept is None and all(block.method != JOINT for block in self._blocks)
        if calls.spread is not None and is_plain and len(fresh) > 1:
            found = calls.together(fresh.values(), len(fresh), self._called)
            self._ahead = dict(zip(fresh, found, strict=True))

    def _outputs(self, x: Array) -> Outputs:
        recent, key = self._recent, x.tobytes()
        if (outputs := recent.get(key)) is None:
            outputs = self._ahead.pop(key) if key in self._ahead else self.calls.values(x)
            recent[key] = outputs
            if len(recent) > REMEMBERED:
                del recent[next(iter(recent))]
        return outputs

    def _convert(self, matrix: Matrix) -> Matrix:
        if isinstance(matrix, ndarray):
            return sp.csr_array(matrix) if self.structure.sparse_jacobian else matrix
        return matrix if self.structure.sparse_jacobian else matrix.toarray()

    def rows_of(self, blocks: list[int]) -> ndarray:
        """The rows of these blocks among (f, c)."""
        return np.concatenate([np.arange(self.spans[k].start, self.spans[k].stop) for k in blocks])

    def stated_blocks(self) -> list[int]:
        """The blocks whose derivative rests on something that the user said, and may be wrong."""
        return [
            k
            for k in self._called
            if self._blocks[k].method not in (FORWARD, CENTRAL)
            or self._blocks[k].pattern is not None
        ]

    def block_of(self, row: int) -> Block:
        """The block that holds this row of (f, c)."""
        pairs = zip(self._blocks, self.spans, strict=True)
        return next(block for block, span in pairs if span.start <= row < span.stop)

    def function_name(self, row: int) -> str:
        """A row of (f, c), or a residual, as the user knows it."""
        if row > self.m:
            return f"residual {row - 1 - self.m}"
        return self.row_name(row - 1) if row else "the objective"

    def row_name(self, i: int) -> str:
        """Constraint i as the user knows it."""
        return self.problem._row_name(i, [span.stop - span.start for span in self.spans[1:]])

    def constraint_name(self, i: int) -> str:
        """The same, but only the name if it has one."""
        names = self.problem.constraint_names
        return self.row_name(i) if names is None else names[i]

    def variable_name(self, j: int) -> str:
        names = self.problem.variable_names
        return f"x[{j}]" if names is None else names[j]
