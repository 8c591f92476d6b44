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
import stat
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from filterqn.errors import JournalError
from filterqn.evaluation import records
from filterqn.evaluation.functions import Functions, Outputs
from filterqn.evaluation.identity import describe, fingerprint
from filterqn.evaluation.locking import try_lock, unlock
from filterqn.model.statement import Statement

FORMAT, VERSION = "filterqn journal", 1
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
            journal = Journal(file, name, problem.n)
            journal.begin(problem, functions)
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

    def __init__(self, file: io.FileIO, name: str, n: int) -> None:
        self._file, self.name, self._n = file, name, n
        self._lines: dict[bytes, list[tuple[int, int]]] = {}
        self._end = 0  # of the last whole line
        self._code: Any = None  # the fingerprint of the functions that were last seen to agree
        self._witness: Any = None  # the last real point that has values of the most blocks
        self._witnessed: list[int] = []

    def begin(self, problem: Statement, functions: Functions) -> None:
        """Read what is there, make sure that it is this problem's, and get ready to append."""
        identity, code = describe(problem), fingerprint(problem)
        header = records.to_line(
            {"format": FORMAT, "version": VERSION, "problem": identity, "code": code}
        )
        with _explained(self.name, "read"):
            is_file = stat.S_ISREG(os.fstat(self._file.fileno()).st_mode)
            if is_file:  # A device may never end.
                self._index(header, identity)
        if self._end and code != self._code:
            self._check_model(functions)
        with _explained(self.name, "write"):
            if is_file and self._file.seek(0, os.SEEK_END) > self._end:
                self._file.truncate(self._end)
        if not self._end:
            self._write(header)
            _make_name_durable(self.name)
        elif code != self._code:
            self._write(records.to_line({"code": code}))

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
        self._add(_key(x), records.write_evaluation(x, outputs))

    def find_hessian(self, x: Any, weight: float, multipliers: Any) -> Any:
        """The Lagrangian's Hessian that was recorded for exactly these arguments, or None."""
        for record in self._records(_hessian_key(x, weight, multipliers)):
            return records.read_hessian(record)[-1]
        return None

    def append_hessian(self, x: Any, weight: float, multipliers: Any, matrix: Any) -> None:
        """Record a dense or CSR Hessian."""
        line = records.write_hessian(x, weight, multipliers, matrix)
        self._add(_hessian_key(x, weight, multipliers), line)

    def _records(self, key: bytes) -> Iterator[dict[str, Any]]:
        for start, length in self._lines.get(key, ()):
            with _explained(self.name, "read"):
                self._file.seek(start)
                line = self._file.read(length)
            yield json.loads(line)

    def _add(self, key: bytes, line: bytes) -> None:
        start = self._end
        self._write(line)
        self._lines.setdefault(key, []).append((start, len(line)))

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
            if len(first) < len(header) and header.startswith(first[: header.rindex(b":")]):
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
        if record.keys() == {"code"}:
            self._code = record["code"]
            return
        if "hessian" in record:
            *arguments, matrix = records.read_hessian(record)
            if matrix.shape != (self._n, self._n):
                raise ValueError("an array has the wrong shape")
            self._lines.setdefault(_hessian_key(*arguments), []).append((self._end, len(line)))
            return
        x, (values, derivatives) = records.read_evaluation(record)
        shapes = [
            x.shape,
            *(matrix.shape[1:] for matrix in derivatives.values() if matrix.shape[0]),
        ]
        if set(shapes) != {(self._n,)} or any(part.ndim != 1 for part in values.values()):
            raise ValueError("an array has the wrong shape")
        self._lines.setdefault(_key(x), []).append((self._end, len(line)))
        usable = x.dtype.kind == "f" and all(np.isfinite(part).all() for part in values.values())
        if usable and len(values) >= max(len(self._witnessed), 1):
            self._witness, self._witnessed = x, sorted(values)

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
            different = [key for key in identity if header["problem"][key] != identity[key]]
            self._code = header["code"]
            if not different and not line.endswith(b"\n"):
                raise ValueError("no end of line")
        except DAMAGE as error:
            raise JournalError(
                f"{self.name} is not a filterqn journal: name another file"
            ) from error
        if different:
            raise self._of_another_problem(f"it differs in {', '.join(different)}")

    def _check_model(self, functions: Functions) -> None:
        """The code or its data have changed. One evaluation shows whether the values have."""
        if self._witness is None:
            return
        recorded = self.find(self._witness, self._witnessed)
        assert recorded is not None
        for k, now in functions.values(self._witness, self._witnessed).values.items():
            then = recorded.values[k]
            # Another machine or library may round differently.
            if now.shape != then.shape or not np.allclose(now, then, 1e-12, 1e-14 * _largest(then)):
                name = functions.blocks[k].name
                raise self._of_another_problem(f"{name} no longer gives the values recorded there")

    def _of_another_problem(self, evidence: str) -> JournalError:
        return JournalError(
            f"journal {self.name} belongs to another problem ({evidence}): "
            "name another file, or delete it"
        )


def _largest(values: Any) -> float:
    return float(np.abs(values).max(initial=0.0))


def _key(x: Any) -> bytes:
    return hashlib.blake2b(x.tobytes(), digest_size=16).digest()


def _hessian_key(x: Any, weight: float, multipliers: Any) -> bytes:
    return b"hessian" + _key(np.concatenate([x, [weight], multipliers], dtype=float))


def _make_name_durable(name: str) -> None:
    """A new file is safe only once its folder is. Windows cannot open a folder, nor needs to."""
    with contextlib.suppress(OSError):
        folder = os.open(os.path.dirname(name) or ".", os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
