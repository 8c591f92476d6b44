"""The user's options, each declared once: its default, its meaning and its check."""

from __future__ import annotations

import difflib
import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from filterqn.errors import InputError

ALGORITHMS = ("auto", "filter", "barrier", "reduced")


def _option(default: Any, meaning: str, kind: type | None = None) -> Any:
    """A field. `kind` is its type on a command line; without one it is for Python only."""
    return field(default=default, metadata={"help": meaning, "kind": kind})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `solve`, which takes them as keywords or as one of these."""

    tol: float = _option(1e-6, "tolerance of the KKT test", float)
    feasibility_tol: float | None = _option(
        None, "its tolerance for violations (default: tol)", float
    )
    x_scale: Any = _option(None, "the variables' typical size (default: learnt)", float)
    rmax: int | None = _option(None, "most columns of U (default: by the problem's size)", int)
    maxiter: int = _option(3000, "most iterations", int)
    maxfev: int | None = _option(None, "most points at which values are computed", int)
    maxtime: float | None = _option(None, "most seconds", float)
    algorithm: str = _option(
        "auto", "auto, filter, barrier (first), or reduced (equalities only)", str
    )
    hessian: Any = _option(
        "auto",
        "auto (exact if there is one), lowrank, fletcher, bfgs, sr1, dfp, psb or broyden",
        str,
    )
    broyden_phi: float = _option(0.5, "for hessian='broyden': 0 is BFGS, 1 is DFP", float)
    qp_solver: str = _option("auto", "'auto', or a back end that qpsolvers has installed", str)
    eps: Any = _option(None, "absolute step of finite differences (default: chosen)", float)
    finite_diff_rel_step: Any = _option(None, "their relative step (default: chosen)", float)
    workers: Any = _option(None, "processes for finite differences; -1 for all cores", int)
    journal: str | os.PathLike[str] | None = _option(
        None, "a file that keeps every evaluation, so that a rerun resumes", str
    )
    warm_start: Any = _option(None, "an earlier result to carry on from")
    disp: bool = _option(False, "print a log, with a row for each trial point", bool)
    callback: Callable[..., Any] | None = _option(None, "called after each iteration, as in SciPy")
    catch_interrupt: bool = _option(False, "on Ctrl-C, return the best point rather than raise")

    def __post_init__(self) -> None:
        self._require("tol", _is_positive(self.tol), "a positive, finite number")
        if (tol := self.feasibility_tol) is not None:
            self._require("feasibility_tol", _is_positive(tol), "a positive, finite number")
        for name, least in (("rmax", 1), ("maxiter", 0), ("maxfev", 1)):
            value = getattr(self, name)
            if value is not None or name == "maxiter":
                whole = _is_number(value) and math.isfinite(value) and value == int(value)
                self._require(name, whole and value >= least, f"a whole number, at least {least}")
                object.__setattr__(self, name, int(value))
        if self.maxtime is not None:
            self._require("maxtime", _is_number(self.maxtime) and self.maxtime >= 0, "at least 0")
        self._require("algorithm", self.algorithm in ALGORITHMS, f"one of {ALGORITHMS}")
        phi = self.broyden_phi
        self._require("broyden_phi", _is_number(phi) and 0 <= phi <= 1, "between 0 and 1")
        self._require("qp_solver", isinstance(self.qp_solver, str), "a name")
        for name in ("x_scale", "eps", "finite_diff_rel_step"):
            if (given := getattr(self, name)) is not None:
                valid = all(map(_is_positive, np.array(given, object).flat))
                self._require(name, valid, "a positive number, or one for each variable")
        is_path = self.journal is None or isinstance(self.journal, str | os.PathLike)
        self._require("journal", is_path, "a path")
        for name in ("disp", "catch_interrupt"):  # Any text, "off" too, would count as true.
            is_flag = isinstance(getattr(self, name), numbers.Real | np.bool_ | None)
            self._require(name, is_flag, "True or False")
        self._require("callback", self.callback is None or callable(self.callback), "callable")

    def _require(self, name: str, valid: bool, expected: str) -> None:
        if not valid:
            raise InputError(f"option {name} must be {expected}, not {getattr(self, name)!r}")


OPTION_NAMES = tuple(option.name for option in fields(Options))


def describe_unknown(name: str) -> str:
    """Say that `name` is no option, and which one may have been meant."""
    close = difflib.get_close_matches(name, OPTION_NAMES, n=1)
    advice = f"did you mean {close[0]!r}?" if close else f"there are {', '.join(OPTION_NAMES)}"
    return f"unknown option {name!r}: {advice}"


def merge_options(options: Options | None, keywords: Mapping[str, Any]) -> Options:
    """`options`, or the defaults, with `keywords` laid over them."""
    if options is not None and not isinstance(options, Options):
        raise InputError(f"options must be an Options, not {options!r}; or give them as keywords")
    for name in keywords:
        if name not in OPTION_NAMES:
            raise InputError(describe_unknown(name))
    if options is None:
        return Options(**keywords) if keywords else DEFAULTS
    return Options(**{**vars(options), **keywords}) if keywords else options


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_positive(value: Any) -> bool:
    return _is_number(value) and 0 < value < math.inf


DEFAULTS = Options()
