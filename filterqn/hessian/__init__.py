"""Models of the Lagrangian's Hessian, and their names. They know nothing else of the solver.

Start at `protocol.py`. `lowrank.py` is the default.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from filterqn.errors import InputError
from filterqn.hessian import custom, secant
from filterqn.hessian.cholesky import CholeskyBFGS
from filterqn.hessian.dense import Dense, damped_broyden
from filterqn.hessian.lowrank import Fletcher, LowRank
from filterqn.hessian.protocol import SecantUpdate

DENSE_LIMIT = 1000  # variables; a dense model makes every QP cost O(n^3)


class Settings(NamedTuple):
    """What a new model may need to know."""

    n: int
    rmax: int
    sigma: float  # the curvature to assume before any has been measured; may be 0
    broyden_phi: float


DENSE_MODELS: dict[str, Callable[[Settings], SecantUpdate]] = {
    "bfgs": lambda s: CholeskyBFGS(s.n),
    "sr1": lambda s: Dense(s.n, secant.sr1),
    "dfp": lambda s: Dense(s.n, partial(damped_broyden, phi=1.0)),
    "psb": lambda s: Dense(s.n, secant.psb),
    "broyden": lambda s: Dense(s.n, partial(damped_broyden, phi=s.broyden_phi)),
}
MODELS: dict[str, Callable[[Settings], SecantUpdate]] = {
    "lowrank": lambda s: LowRank(s.n, s.rmax, s.sigma),
    "fletcher": lambda s: Fletcher(s.n, s.rmax),
    **DENSE_MODELS,
    "auto": lambda s: LowRank(s.n, s.rmax, s.sigma),
}


def check_choice(choice: Any, n: int) -> None:
    """Refuse a value of the option `hessian` that cannot serve, before anything is evaluated."""
    if not isinstance(choice, str):
        model = custom.instantiate(choice)
        dense, name = custom.is_dense(model), type(model).__name__
    elif choice in MODELS:
        dense, name = choice in DENSE_MODELS, repr(choice)
    else:
        raise InputError(f"option hessian must be one of {', '.join(MODELS)}, not {choice!r}")
    if dense and n > DENSE_LIMIT:
        raise InputError(
            f"option hessian: {name} keeps a dense matrix, and is limited to {DENSE_LIMIT} "
            f"variables; this problem has {n}. Use the default, 'lowrank', or algorithm='reduced' "
            "if there are only equalities and few degrees of freedom"
        )


def new_update(choice: Any, settings: Settings) -> SecantUpdate:
    """A model that knows nothing yet. The solver asks again whenever it starts afresh."""
    if isinstance(choice, str):
        return MODELS[choice](settings)
    return custom.Custom(custom.instantiate(choice), settings.n)
