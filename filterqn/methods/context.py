"""What every phase and remedy of one solve shares."""

from __future__ import annotations

from typing import NamedTuple

from filterqn.derivatives.differentiator import Differentiator
from filterqn.linalg.kkt import Workspace
from filterqn.methods.sweep import Path
from filterqn.options import Options
from filterqn.reporting.progress import Progress
from filterqn.termination.kkt import KKTTest


class Context(NamedTuple):
    evaluator: Differentiator  # owns the counts, the noise and the steps of differences
    options: Options
    progress: Progress  # owns the history, the log and the limits
    test: KKTTest  # owns what has been learnt about the problem's sizes
    workspace: Workspace  # owns the sparse factorisations
    path: Path | None = None  # the solutions of a sweep that have led to this problem
