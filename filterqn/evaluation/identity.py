"""Recognising a problem again, without evaluating it."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from filterqn.evaluation.survey import Survey
from filterqn.model.blocks import JOINT, MATRIX
from filterqn.model.statement import Statement


def describe(problem: Statement) -> dict[str, Any]:
    """What must agree for two problems to share a journal. Each key can stand in a message."""
    blocks = problem._blocks
    forms = {MATRIX: "matrix", JOINT: "joint"}
    shape = {
        "name": problem.name,
        "n": problem.n,
        "functions": [forms.get(block.method, "values") for block in blocks],
        "maximize": problem.maximize,
    }
    if problem.parameters is not None:  # A sweep may move the start and the bounds too.
        return shape | {"parameters": problem.parameters.size}
    return shape | {
        "start": _digest([problem.x0]),
        "bounds": _digest([problem.lb, problem.ub]),
        "sides": _digest(side for pair in problem._sides for side in pair),
    }


def survey_of(problem: Statement) -> Survey:
    """What the problem's functions rest on, files included."""
    roots: dict[str, Any] = {"model": problem._model, "hessian": problem._hessian}
    for block in problem._blocks:
        roots[block.name] = block.function, block.args
        roots[block.derivative_name] = block.derivative, block.hessian
    return Survey(roots, files=True)


def _digest(arrays: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.asarray(array + 0.0, "<f8").tobytes() + b";")
    return digest.hexdigest()[:16]
