"""A file of every evaluation, from which a rerun takes what it would otherwise compute.

The solver is deterministic, so a rerun asks for the same points: nothing else needs to be saved.
docs/expensive-models.md states the format.
"""

from __future__ import annotations

import codecs
import contextlib
import hashlib
import io
import json
import os
import re
import stat
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from filterqn.errors import JournalError
from filterqn.evaluation import records, vetting
from filterqn.evaluation.functions import Functions, Outputs
from filterqn.evaluation.identity import describe, survey_of
from filterqn.evaluation.locking import try_lock, unlock
from filterqn.evaluation.survey import Parts, changed
from filterqn.model.statement import Statement

FORMAT, VERSION = "filterqn journal", 3
WITHOUT_PARAMETERS = 2  # the version that then suffices, so that older releases can read the file
LONGEST_HEADER = 2**24  # bytes
DAMAGE = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)


@contextlib.contextmanager
def open_journal(
    path: str | os.PathLike[str], problem: Statement, functions: Functions
) -> Iterator[Journal]:
    """The problem's journal, locked, and made if it is new. One that is refused is not changed."""
    name = os.fspath(path)
    with _explained(name, "open"):
        file = io.FileIO(name, "a+")
    with file:
        with _explained(name, "lock"):
            if not try_lock(file):
                raise JournalError(f"journal {name} is in use by another solve")
        try:
            journal = Journal(file, name, problem)
            journal.begin(functions)
            yield journal
        finally:
            unlock(file)


@contextlib.contextmanager
def _explained(name: str, action: str, advice: str = "") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise JournalError(f"cannot {action} journal {name}: {cause}{advice}") from error


class Journal:
    """Only an index is held in memory: where the lines of each point are."""

    def __init__(self, file: io.FileIO, name: str, problem: Statement) -> None:
        self._file, self.name, self._problem = file, name, problem
        self._tag = records.parameters_tag(problem.parameters)  # which this solve's lines carry
        self._lines: dict[bytes, list[tuple[int, int]]] = {}
        self._end = 0  # of the last whole line
        self._survey = survey_of(problem)
        self._code: Parts | str = {}  # of the model that was last seen to agree; text if unknown
        self._state: set[str] = set()  # the parts that change while the model runs
        self._landmarks = vetting.Landmarks()
        self._failed: list[bytes] = []  # the points at which something was not finite
        self._appended = self._inherited = 0  # lines of this solve; bytes of earlier ones

    def begin(self, functions: Functions) -> None:
        """Read what is there, make sure that it is this problem's, and get ready to append."""
        identity, version = describe(self._problem), VERSION if self._tag else WITHOUT_PARAMETERS
        header = records.to_line(
            {"format": FORMAT, "version": version, "problem": identity, "code": self._survey.parts}
        )
        with _explained(self.name, "read"):
            is_file = stat.S_ISREG(os.fstat(self._file.fileno()).st_mode)
            if is_file:  # A device may never end.
                self._index(header, identity)
        news = self._vet(functions) if self._end else None
        with _explained(self.name, "write"):
            if is_file and self._file.seek(0, os.SEEK_END) > self._end:
                self._file.truncate(self._end)
        self._inherited = self._end
        if not self._end:
            self._write(header)
            _make_name_durable(self.name)
        elif news:
            self._write(records.to_line(news))
            self._take_new_code(news)

    def _vet(self, functions: Functions) -> dict[str, Any] | None:
        """Refuse records that the model no longer gives. Returns a line for new code, if any.

        Changed data may show at only some points, so they void the records even if these agree.
        """
        new = self._survey.parts
        old = new if isinstance(self._code, str) else self._code
        edited = changed(old, new) - self._state
        numbers = vetting.changed_numbers(edited, old, new)
        points = [self._recorded(x) for x in self._landmarks.choose()]
        cause = f"{min(numbers, key=len, default='')} has changed"
        start = None if edited or not points else self._recorded(self._landmarks.first)
        if name := vetting.first_to_differ(points, functions, start):
            evidence = f"{name} no longer gives the values recorded there"
            raise self._of_another_problem(f"{cause}, and {evidence}" if numbers else evidence)
        if not numbers:
            return {"code": new} if edited else None
        if self._lines or self._tag:
            message = f"journal {self.name} is not replayed, because {cause}"
            warnings.warn(message, stacklevel=2)
        return {"code": new, "replay": False}

    def confirm(self, x: Any, now: Outputs, functions: Functions) -> None:
        """The model has been run again at x. An earlier solve's record must agree."""
        lines = self._lines.get(_key(x))
        if not lines or lines[0][0] >= self._inherited or self._landmarks.first is None:
            return
        start = self._recorded(self._landmarks.first)
        if name := vetting.contradiction(self._recorded(x), now, functions, start):
            raise JournalError(
                f"journal {self.name} has led to a point where {name} no longer gives the values "
                "recorded there. The model or the file has changed: name another file, or delete it"
            )

    def _take_new_code(self, record: dict[str, Any]) -> None:
        self._code = _read_code(record)
        while self._failed:  # A model is often edited so that those points work.
            self._lines.pop(self._failed.pop(), None)
        if not record.get("replay", True):
            self._lines, self._landmarks = {}, vetting.Landmarks()

    def _recorded(self, x: Any) -> vetting.Recorded:
        point = vetting.Recorded(x, Outputs({}, {}), [])
        for record in self._records(_key(x)):
            if "hessian" not in record:
                _, (values, derivatives) = records.read_evaluation(record)
                point.outputs.values.update(values)
                point.outputs.derivatives.update(derivatives)
            elif self._problem._hessian is not None:
                point.hessians[:] = [records.read_hessian(record)[1:]]
        return point

    def find(
        self, x: Any, values: Sequence[int] = (), derivatives: Sequence[int] = ()
    ) -> Outputs | None:
        """What was recorded at exactly this x, if it includes these blocks."""
        for record in self._records(_key(x)):
            _, outputs = records.read_evaluation(record)
            if outputs.values.keys() >= set(values) and outputs.derivatives.keys() >= set(
                derivatives
            ):
                return outputs
        return None

    def append(self, x: Any, outputs: Outputs) -> None:
        """Record an evaluation, and return only when the disk has it."""
        self._add(x, records.write_evaluation(x, outputs, self._new_state(), self._tag))

    def _new_state(self) -> list[str]:
        """Counters, caches and scratch files: what the model changes itself is no edit of it."""
        self._appended += 1
        if self._appended.bit_count() > 1:  # Most show at once, and a survey takes time.
            return []
        found = changed(self._survey.parts, survey_of(self._problem).parts) - self._state
        self._state |= found
        return sorted(found)

    def find_hessian(self, x: Any, weight: float, multipliers: Any) -> Any:
        """The Lagrangian's Hessian that was recorded for exactly these arguments, or None."""
        for record in self._records(_key(x)):
            if "hessian" in record:
                _, its_weight, its_multipliers, matrix = records.read_hessian(record)
                if its_weight == weight and np.array_equal(its_multipliers, multipliers):
                    return matrix
        return None

    def append_hessian(self, x: Any, weight: float, multipliers: Any, matrix: Any) -> None:
        """Record a dense or CSR Hessian."""
        self._add(x, records.write_hessian(x, weight, multipliers, matrix, self._tag))

    def _records(self, key: bytes) -> Iterator[dict[str, Any]]:
        for start, length in self._lines.get(key, ()):
            with _explained(self.name, "read"):
                self._file.seek(start)
                line = self._file.read(length)
            yield json.loads(line)

    def _add(self, x: Any, line: bytes) -> None:
        start = self._end
        self._write(line)
        self._lines.setdefault(_key(x), []).append((start, len(line)))

    def _write(self, line: bytes) -> None:
        advice = ". What it holds is safe: mend that, and run the same call again"
        with _explained(self.name, "write", advice):
            rest = memoryview(line)
            while rest:
                rest = rest[self._file.write(rest) :]
            os.fsync(self._file.fileno())
        self._end += len(line)

    def _index(self, header: bytes, identity: dict[str, Any]) -> None:
        self._file.seek(0)
        with open(self._file.fileno(), "rb", closefd=False) as reader:
            first = reader.readline(LONGEST_HEADER)
            if not first.endswith(b"\n") and _may_begin(first, header):
                return  # It is new, or was killed while its first line was written.
            self._check_header(first.removeprefix(codecs.BOM_UTF8), identity)
            self._end = len(first)
            for number, line in enumerate(reader, 2):
                if not line.endswith(b"\n"):
                    break
                try:
                    self._index_line(line)
                except DAMAGE as error:
                    if not reader.peek(1):  # A power cut can leave rubbish in the last line.
                        break
                    raise JournalError(
                        f"journal {self.name}, line {number} is damaged: delete that line, and "
                        "its evaluation will be done again"
                    ) from error
                self._end += len(line)

    def _index_line(self, line: bytes) -> None:
        if not line.strip():
            return
        record = json.loads(line)
        if "code" in record:
            self._take_new_code(record)
            return
        self._state.update(record.get("state", ()))
        if not records.has_tag(record, self._tag):
            return
        if "hessian" in record:
            x, *_, matrix = records.read_hessian(record)
            shapes, vectors = [matrix.shape[:1], matrix.shape[1:]], []
        else:
            x, outputs = records.read_evaluation(record)
            shapes = [each.shape[1:] for each in outputs.derivatives.values()]
            vectors = list(outputs.values.values())
        if {x.shape, *shapes} != {(self._problem.n,)} or any(each.ndim != 1 for each in vectors):
            raise ValueError("an array has the wrong shape")
        self._lines.setdefault(_key(x), []).append((self._end, len(line)))
        if "hessian" not in record:
            if max(outputs.derivatives | outputs.values, default=0) >= len(self._problem._blocks):
                raise ValueError("there is no such function")
            if _are_finite(outputs):
                self._landmarks.note(x, outputs)
            else:
                self._failed.append(_key(x))

    def _check_header(self, line: bytes, identity: dict[str, Any]) -> None:
        try:
            header = json.loads(line)
            if header["format"] != FORMAT:
                raise ValueError("another format")
            if header["version"] > VERSION:
                raise JournalError(
                    f"journal {self.name} has format version {header['version']}, but this "
                    f"filterqn reads up to {VERSION}: upgrade it, or name another file"
                )
            different = _differences(header["problem"], identity)
            self._code = _read_code(header)
            if self._tag and "parameters" not in header["problem"]:
                # Before version 3, a CasADi model had its parameters' values written into it.
                self._tag, self._code = None, ""
            if not different and not line.endswith(b"\n"):
                raise ValueError("no end of line")
        except DAMAGE as error:
            raise JournalError(
                f"{self.name} is not a filterqn journal: name another file"
            ) from error
        if different:
            raise self._of_another_problem(f"it differs in {', '.join(different)}")

    def _of_another_problem(self, evidence: str) -> JournalError:
        return JournalError(
            f"journal {self.name} belongs to another problem ({evidence}): "
            "name another file, or delete it"
        )


def _differences(theirs: dict[str, Any], ours: dict[str, Any]) -> list[str]:
    if "parameters" in theirs and theirs["parameters"] != ours.get("parameters"):
        return ["its number of parameters"]
    return [key for key in ours if key != "parameters" and theirs[key] != ours[key]]


def _may_begin(first: bytes, header: bytes) -> bool:
    """Whether this is a part of this problem's header, in any version and for any code."""
    start = header[: header.index(b',"code":')]
    starts = (re.sub(rb":\d+,", b":%d," % k, start, count=1) for k in range(1, VERSION + 1))
    return b"\r" not in first and any(each.startswith(first[: len(each)]) for each in starts)


def _read_code(record: dict[str, Any]) -> Parts | str:
    code = record["code"]
    return code if isinstance(code, str) else dict(code.items())


def _are_finite(outputs: Outputs) -> bool:
    arrays = *outputs.values.values(), *outputs.derivatives.values()
    return all(np.isfinite(a if isinstance(a, np.ndarray) else a.data).all() for a in arrays)


def _key(x: Any) -> bytes:
    return hashlib.blake2b(x.tobytes(), digest_size=16).digest()


def _make_name_durable(name: str) -> None:
    """A new file is safe only once its folder is. Windows cannot open a folder, nor needs to."""
    with contextlib.suppress(OSError):
        folder = os.open(os.path.dirname(name) or ".", os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
