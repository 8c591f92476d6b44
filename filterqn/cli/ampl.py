"""`filterqn STUB -AMPL [name=value ...]`: read STUB.nl, solve it and write STUB.sol.

This is how AMPL, Pyomo and JuMP call a solver. They learn the outcome from the .sol file and take
any exit code but 0 for a crash, so it is 0 whenever that file is written.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from filterqn.cli.arguments import ExitCode
from filterqn.cli.streams import printable_lines
from filterqn.errors import InputError
from filterqn.formats import sol
from filterqn.formats.source import format_suffix, stem
from filterqn.interfaces import ampl, settings

OPTIONS_VARIABLE = "filterqn_options"

_QUOTED = r""""(?:[^"]|"")*"|'(?:[^']|'')*'"""  # AMPL doubles a quote within quotes
_SETTING = re.compile(rf"""([^\s=]+)(?:\s*=\s*|\s+)({_QUOTED}|[^\s"'=]\S*)(?:\s+|$)""")


def main(argv: list[str]) -> int:
    """Run the protocol. Bad input raises, for the command to report; no .sol file is written."""
    words = [word for word in argv if word != "-AMPL"]
    if not words or not words[0].strip():
        raise InputError("usage: filterqn STUB -AMPL [name=value ...]")
    path = _find_model(words[0])
    chosen = read_settings(os.environ.get(OPTIONS_VARIABLE, ""), words[1:])
    # The table is printed, as Pyomo's users expect of `tee=True`; without that they do not see it.
    request, solution, _ = ampl.answer(path, chosen, disp=True, catch_interrupt=True)
    sol.write(path.with_name(f"{stem(path)}.sol"), request, solution)
    if not chosen.silent:
        print(printable_lines(solution.message))
    return ExitCode.SUCCESS


def _find_model(stub: str) -> Path:
    """AMPL gives the name without `.nl`, and Pyomo with it."""
    for extension in (".nl", ".NL", ".nl.gz"):
        if os.path.isfile(stub + extension):
            return Path(stub + extension)
    return Path(stub if format_suffix(Path(stub)) == ".nl" else f"{stub}.nl")


def read_settings(variable: str, arguments: Sequence[str]) -> settings.Settings:
    """The options in the environment variable's text and in the arguments, which win."""
    pairs = [*_split_variable(variable), *_split_arguments(arguments)]
    return settings.read_settings({name.lower(): _unquoted(text) for name, text in pairs})


def _split_variable(text: str) -> Iterator[tuple[str, str]]:
    """AMPL takes `name=value` and `name value`, with quotes around a value that has spaces."""
    rest = text.strip()
    while rest:
        if not (match := _SETTING.match(rest)):
            raise InputError(f"{OPTIONS_VARIABLE}: expected name=value, found {rest!r}")
        yield match[1], match[2]
        rest = rest[match.end() :]


def _split_arguments(arguments: Sequence[str]) -> Iterator[tuple[str, str]]:
    """The caller has split these already, so a space is part of the value."""
    words = iter(arguments)
    for word in words:
        name, equals, value = word.partition("=")
        if not equals:
            value = next(words, "")
        if not (name and value):
            raise InputError(f"expected an option as name=value, found {word!r}")
        yield name, value


def _unquoted(text: str) -> str:
    """JuMP and Pyomo quote text even in an argument, where no shell takes the quotes off."""
    return text[1:-1].replace(2 * text[0], text[0]) if re.fullmatch(_QUOTED, text) else text
