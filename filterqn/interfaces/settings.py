"""Options by name, ours or Ipopt's, as AMPL, Pyomo and CasADi hand them over."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from filterqn.errors import InputError, warn
from filterqn.interfaces import ipopt
from filterqn.options import Options, describe_unknown

# `wantsol` asks for a .sol file, which the executable always writes.
_KINDS = (
    {option.name: option.metadata["kind"] for option in fields(Options)}
    | ipopt.KINDS
    | {"objno": int, "wantsol": int}
)
_TRUTHS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


class Settings(NamedTuple):
    options: dict[str, Any]  # those of `solve`
    restatement: ipopt.Restatement
    objno: int | None
    silent: bool  # not even the verdict is to be printed


def read_settings(given: Mapping[str, Any]) -> Settings:
    """From text or from values. Ipopt's options that have no counterpart draw one warning."""
    # "OF_" is Pyomo's mark for Ipopt's options file.
    named = {str(name).lower().removeprefix("of_"): value for name, value in given.items()}
    if path := named.pop("option_file_name", None):
        named |= ipopt.read_options_file(path)  # As in Ipopt, the file wins.
    ignored = [name for name in named if ipopt.has_no_meaning(name)]
    values = {name: _convert(name, value) for name, value in named.items() if name not in ignored}
    values = {name: value for name, value in values.items() if value is not None}
    objno = values.pop("objno", None)
    values.pop("wantsol", None)
    restatement, options = ipopt.Restatement.of(values), ipopt.translate(values)
    Options(**options)  # A bad value is refused before a large model is read.
    if ignored:
        warn(f"filterqn ignores these options of Ipopt's: {', '.join(ignored)}", UserWarning)
    silent = values.get("print_level", values.get("outlev")) == 0
    return Settings(options, restatement, objno, silent)


def _convert(name: str, given: Any) -> Any:
    if name not in _KINDS:
        raise InputError(describe_unknown(name))
    kind, is_text = _KINDS[name], isinstance(given, str)
    if given is None or (is_text and given == "None"):  # as Pyomo writes an option set to None
        return None
    if kind is None and is_text:
        raise InputError(f"option {name} can only be given from Python")
    is_object = name not in ipopt.KINDS and not isinstance(given, str | numbers.Real)
    if kind in (None, str) or is_object:  # such as an array of scales, which Options checks
        return given
    try:
        if kind is bool:
            return _TRUTHS[str(given).lower()]
        if (number := float(given)).is_integer() or kind is float:
            return kind(number)
    except (KeyError, TypeError, ValueError):
        pass
    expected = {bool: "1 or 0", int: "a whole number"}.get(kind, "a number")
    raise InputError(f"option {name} must be {expected}, not {given!r}")
