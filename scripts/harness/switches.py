"""Ways to switch off each remedy, each step of the challenge and each departure from the paper."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from math import inf
from typing import Any
from unittest.mock import patch

from filterqn.methods import recovery

# Without these a solve has no end, or the phase before it no sequel.
NEEDED = {
    *("finish", "start_again", "rescale", "jump_to_zero", "relax_singular_rows", "go_on"),
    *("challenge", "note_dead_end", "name_infeasible", "give_up"),
}


def _nothing(*_: Any) -> None:
    return None


def _unchanged(run: Any, point: Any, candidate: Any) -> Any:
    return candidate


def _without(rule: recovery.Rule) -> AbstractContextManager[Any]:
    return patch.object(recovery, "RECOVERY", [each for each in recovery.RECOVERY if each != rule])


_REPLACEMENTS = {
    "jump_to_zero": ("termination.symptoms._is_vanishing", _nothing),
    "relax_singular_rows": ("termination.symptoms.SINGULAR", inf),
    "rescale while solving": ("termination.symptoms._has_far_too_large_a_scale", _nothing),
    "KKT test: narrow valleys": ("termination.scales._ceiling", lambda *_: inf),
    "challenge: tiny answers": ("methods.challenge._is_worse_at_zero", _nothing),
    "challenge: equations": ("methods.challenge._unresolved_equations", _nothing),
    "challenge: curvature": ("termination.probing.Neighbourhood.curvature_limit", _nothing),
    "challenge: plateaus": ("termination.plateau.Plateau._ways_out", lambda *_: []),
    "challenge: own scales": ("methods.challenge.MOST_UNSOLVED", 0),
    "challenge: symmetry": ("termination.diagnosis.symmetry_breakers", lambda *_: []),
    "challenge: idle bounds": ("methods.challenge.off_idle_bounds", _nothing),
    "challenge: corners": ("methods.challenge._out_of_corner", _nothing),
    "challenge: earlier points": ("methods.challenge._lower_point", _nothing),
    "second-order correction": ("methods.filter_sqp.steps.second_order_correction", _unchanged),
    "second trial after a good step": ("methods.filter_sqp.steps.improve", _unchanged),
    "no poor step through 0": ("methods.filter_sqp.steps._zeroes_a_variable", _nothing),
    "curvature from a rejected step": ("methods.filter_sqp.steps._raise_curvature", _nothing),
    "least-squares multipliers": ("methods.filter_sqp.steps.MULTIPLIER_CAP", inf),
    "backtracking before restoration": ("methods.filter_sqp.steps.SHORTEST_SHARE", 1.0),
    "cubic correction of y": ("hessian.quasi_newton.CUBIC_RANGE", (1.0, 1.0)),
    "completion": ("hessian.lowrank.LowRank._sigma", lambda *_: 0.0),
    "completion: its diagonal": ("hessian.lowrank.LowRank._scales", lambda _: 1.0),
    "completion: novel curvature": ("hessian.lowrank.LowRank._curvature_outside", lambda *_: 0.0),
    "guard": ("hessian.lowrank.GUARD", inf),
    "keeping U'D = I": ("hessian.lowrank._agreeing", lambda columns, *_: columns),
    "keeping rank": ("hessian.lowrank.GRACE", inf),
    "damping": ("hessian.lowrank.DAMPING", 0.0),
    "filter: weight of h": ("methods.filter.weight_at", lambda _: 1.0),
    "filter: no doubling of h": ("methods.filter.SETBACK", inf),
    "filter: far steps halve h": ("methods.filter.FAR", inf),
    "filter: price of feasibility": ("methods.filter.PRICE", inf),
    "Newton's method in restoration": ("methods.filter_sqp.newton.PATIENCE", 0),
    "rejection of plateaus": ("methods.filter.LONG", inf),
    "damping in the open region": ("methods.filter_sqp.linesearch._damping_for", lambda *_: 0.0),
    "pivoting in QPs": ("qp.algebra.MISSED", inf),
    "ladder of penalties": ("hessian.exact.Exact._penalised", _nothing),
    "dual active-set method": ("qp.cascade._mended", lambda faces, best, *_: best),
}

SWITCHES: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    rule.remedy.__name__: partial(_without, rule)
    for rule in recovery.RECOVERY
    if rule.remedy.__name__ not in NEEDED
} | {
    name: partial(patch, f"filterqn.{target}", value)
    for name, (target, value) in _REPLACEMENTS.items()
}
