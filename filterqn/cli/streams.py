"""Standard output and error as they come: not UTF-8, closed early, or shared with a noisy model."""

from __future__ import annotations

import ctypes
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any, TextIO

from filterqn.reporting.text import printable


def printable_lines(text: object) -> str:
    """As `printable`, but keeping the line breaks."""
    return "\n".join(map(printable, str(text).split("\n")))


def complain(message: str) -> None:
    with suppress(OSError):  # With standard error gone, the exit code still tells.
        print(f"filterqn: {printable_lines(message)}", file=sys.stderr)


def progress_bar(total: int, unit: str) -> Any:
    """A bar on standard error, shown only on a terminal."""
    from tqdm import tqdm  # Its import takes longer than a small solve.

    return tqdm(total=total, unit=unit, leave=False, disable=None, dynamic_ncols=True)


def prepare_streams() -> None:
    """Stand in for a stream that was closed at the start, and escape what cannot be encoded."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115 (open until the process ends)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def flush_or_discard(stream: TextIO) -> None:
    """Flush, or drop what cannot be written, so that Python does not fail on it again at exit."""
    try:
        stream.flush()
    except OSError:
        silence(stream.fileno())


def silence(descriptor: int) -> None:
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), descriptor)


@contextmanager
def reserved_stdout(for_good: bool) -> Iterator[TextIO]:
    """Give the caller the only way to standard output; all else goes to standard error.

    The descriptor itself is moved, because compiled code and child processes write there.
    `for_good` never moves it back, which also diverts what a model prints as the process exits.
    """
    original = sys.stdout
    original.flush()
    try:
        descriptor, diversion = original.fileno(), sys.stderr.fileno()
    except io.UnsupportedOperation:  # Streams in memory, as in a notebook.
        with redirect_stdout(sys.stderr):
            yield original
        return
    with open(os.dup(descriptor), "w", encoding="utf-8") as reserved, redirect_stdout(sys.stderr):
        os.dup2(diversion, descriptor)
        try:
            yield reserved
        finally:
            original.flush()
            if not for_good:
                if os.name == "posix":
                    ctypes.CDLL(None).fflush(None)
                os.dup2(reserved.fileno(), descriptor)
