"""CUTEst's Standard Input Format, read without Fortran. Nothing in a file is run as code.

    text -> cards -> program (parameters, loops) -> sections -> model -> lowering -> Problem
                  -> functions (fortran) ---------------------------------^

The format is that of Conn, Gould and Toint, "The SIF reference document". Where CUTEst's files
go beyond it, they are read as its decoder, SIFDecode, reads them.
"""

from __future__ import annotations

import warnings
from functools import partial
from pathlib import Path
from typing import Any

from filterqn.errors import InputError, ProblemFileError
from filterqn.formats.sif import limits, program
from filterqn.formats.sif.cards import Doubts, SifError, split_parts
from filterqn.formats.sif.forecast import forecast
from filterqn.formats.sif.functions import Functions
from filterqn.formats.sif.lowering import lower
from filterqn.formats.sif.parameters import Parameters, read_settings
from filterqn.formats.sif.sections import Sections
from filterqn.formats.sif.slopes import with_fallback
from filterqn.formats.source import decode, read_bytes, stem
from filterqn.problem import Problem


def read(path: Path, /, **parameters: Any) -> Problem:
    """The problem in a SIF file. Keywords replace the values on its `$-PARAMETER` cards."""
    text = decode(read_bytes(path), path)
    doubts = Doubts()
    try:
        problem = _interpret(text, parameters, stem(path), doubts)
    except SifError as error:
        place = f"{path}, line {error.line}" if error.line else path
        raise ProblemFileError(f"{place}: {error.cause}") from None
    except InputError as error:
        raise ProblemFileError(f"{path}: {error}") from error
    except MemoryError:
        raise ProblemFileError(f"{path}: the problem does not fit in memory") from None
    for doubt in doubts.values():
        warnings.warn(f"{path}, {doubt}", stacklevel=3)
    return problem


def _interpret(
    text: str, given: dict[str, Any], file_name: str, doubts: Doubts, careful: bool = False
) -> Problem:
    limits.check_text(text)
    parts = split_parts(text)
    data = parts["NAME"]
    elements = Functions(parts.get("ELEMENTS"), "ELEMENTS", doubts, careful)
    groups = Functions(parts.get("GROUPS"), "GROUPS", doubts, careful)
    settings = read_settings(given, [card for section in data.sections for card in section.cards])
    parameters = Parameters(settings, doubts)
    sections = Sections(parameters, doubts)
    nodes = program.compile_part(data, parameters, sections.compile)

    def cost(part: str, name: str) -> tuple[int, int]:
        functions, types = elements, sections.model.element_types
        if part == "GROUPS":
            functions, types = groups, sections.model.group_types
        return functions.compile(types[name]).n_instructions(), types[name].line

    forecast(nodes, parameters, cost)
    program.execute(nodes, parameters, sections.model)
    model = sections.finish()
    if not model.variables:
        raise SifError("the problem has no variables", data.last_line)
    program.check_sizes(model, data.last_line)
    problem = lower(model, elements, groups, data.name or file_name)
    if careful or not (elements.has_hazard or groups.has_hazard):
        return problem
    return with_fallback(problem, partial(_interpret, text, settings, file_name, Doubts(), True))
