"""CasADi's models: `nlpsol` in place of CasADi's own, and `to_problem` for `solve`."""

from __future__ import annotations

from typing import Any

from filterqn.errors import InputError
from filterqn.interfaces.extras import require_extra
from filterqn.problem import Problem

with require_extra("casadi", "3.7"):
    import casadi

    from filterqn.interfaces.casadi import nlp, opti
    from filterqn.interfaces.casadi.opti import Solution
    from filterqn.interfaces.casadi.solver import nlpsol

__all__ = ["Solution", "nlpsol", "to_problem"]


def to_problem(
    model: Any,
    *,
    x0: Any = None,
    p: Any = None,
    lbx: Any = None,
    ubx: Any = None,
    lbg: Any = None,
    ubg: Any = None,
    lam_x0: Any = None,
    lam_g0: Any = None,
) -> Problem:
    """The problem of an `Opti`, or of `nlpsol`'s dict and the arguments of its solver's call.

    Variables, parameters and constraints keep the order of `x`, `p` and `g`. Starts for the
    multipliers are ignored. Our multipliers are CasADi's negated.
    """
    given = {"x0": x0, "p": p, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
    if isinstance(model, casadi.Opti):
        if stated := [name for name, value in given.items() if value is not None]:
            raise InputError(f"{stated[0]} is for nlpsol's dict: an Opti holds its own")
        return opti.to_problem(model)
    expressions = nlp.read_model(model)
    if p is None and expressions.p is not None:
        raise InputError("the model has parameters: give their values as p")
    return nlp.with_arguments(nlp.derive(expressions), given)
