"""The `filterqn` command. Each subcommand is a module with `configure` and `run`."""

from __future__ import annotations

import argparse
import importlib
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial

from filterqn import __version__
from filterqn.cli.arguments import ExitCode
from filterqn.cli.failures import describe_error, is_closed_pipe, show_warning
from filterqn.cli.streams import complain, flush_or_discard, prepare_streams, reserved_stdout

# Each command's module and purpose. A module is imported only when its command is the one run.
COMMANDS = {
    "solve": ("solve", "solve one problem"),
    "multistart": ("multistart", "solve from many starts, and list the distinct local solutions"),
    "check": ("check", "compare a problem's derivatives with finite differences"),
    "list": ("listing", "list the bundled problems"),
    "regress": ("regress", "solve many problems, and compare the results with a baseline"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, or with the process's arguments, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = argparse.Namespace(json=False, traceback=False)
    flags = "-AMPL" not in words
    prepare_streams()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(show_warning, flags=flags)
            code = _dispatch(words, arguments, owns_process=argv is None)
        sys.stdout.flush()  # Here a failure can still be reported; at exit it cannot.
        return int(code)
    except KeyboardInterrupt:
        complain("interrupted")
        return ExitCode.UNSOLVED
    except (Exception, SystemExit) as error:  # A user's function may call sys.exit.
        if is_closed_pipe(error):
            return ExitCode.UNSOLVED
        flush_or_discard(sys.stdout)
        if arguments.traceback:
            traceback.print_exc()
        complain(describe_error(error, flags=flags))
        return ExitCode.BAD_INPUT
    finally:
        flush_or_discard(sys.stdout)
        flush_or_discard(sys.stderr)


def _dispatch(words: list[str], arguments: argparse.Namespace, owns_process: bool) -> int:
    if "-AMPL" in words:
        return importlib.import_module(f"{__name__}.ampl").main(words)
    parser = build_parser(words[0] if words else None)
    if not words:
        parser.print_help(sys.stderr)
        return ExitCode.BAD_INPUT
    try:
        parser.parse_args(words, arguments)
    except SystemExit as request:  # After help, the version or a usage message.
        return ExitCode.BAD_INPUT if request.code else ExitCode.SUCCESS
    with reserved_stdout(owns_process) if arguments.json else nullcontext(sys.stdout) as out:
        return arguments.run(arguments, out)


def build_parser(chosen: str | None) -> argparse.ArgumentParser:
    """The parser of the whole command, with the flags of the `chosen` subcommand."""
    parser = argparse.ArgumentParser(
        prog="filterqn",
        description="Smooth constrained optimisation from first derivatives.",
        epilog="Try 'filterqn solve HS71'. AMPL and Pyomo call 'filterqn STUB -AMPL'. "
        "Exit codes: 0 solved, 1 ended unsolved, 2 bad input.",
    )
    parser.add_argument("-v", "--version", action="version", version=f"filterqn {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module_name, purpose) in COMMANDS.items():
        # No abbreviations: a script that used one would break when a flag is added.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"{__name__}.{module_name}")
            module.configure(command)
            command.add_argument("--traceback", action="store_true", help="show an error in full")
            command.set_defaults(run=module.run)
    return parser
