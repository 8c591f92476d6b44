"""A user's own model, or one of SciPy's update strategies, behind the protocol."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array
from filterqn.errors import InputError
from filterqn.hessian.convexify import convexified
from filterqn.hessian.protocol import Hessian

ASYMMETRY = 1e-6  # of the largest entry: more is a mistake, such as a triangle left unfilled
METHODS = "update(d, y) and either get_matrix() or factors(normals)"


def instantiate(choice: Any) -> Any:
    """An object for one run to change, so that restarts and threads share nothing.

    A class or a function is called; anything else is copied.
    """
    if isinstance(choice, type) or (callable(choice) and not _has(choice, "update")):
        _require_no_arguments(choice)
        model = choice()
    else:
        _require_methods(choice)
        try:
            model = copy.deepcopy(choice)
        except (TypeError, copy.Error) as error:
            raise InputError(
                f"option hessian: each run works on a copy of the model, and copying failed "
                f"({error}); pass a function that returns a new one"
            ) from error
    _require_methods(model)
    return model


def is_dense(model: Any) -> bool:
    return not _has(model, "factors")


class Custom:
    """Hands a foreign model copies, and checks what comes back."""

    def __init__(self, model: Any, n: int) -> None:
        self.model, self.n = model, n
        if _has(model, "initialize"):
            model.initialize(n, "hess")

    def update(self, d: Array, y: Array) -> None:
        # SciPy's strategies ignore y = 0, and warn with advice that does not apply here.
        if y.any() or not _has(self.model, "_update_implementation"):
            self.model.update(d.copy(), y.copy())

    def factors(self, normals: Callable[[], Array]) -> Hessian:
        if is_dense(self.model):
            B = self._checked(self.model.get_matrix(), "get_matrix()", square=True)
            if np.abs(B - B.T).max() > ASYMMETRY * np.abs(B).max():
                raise InputError("option hessian: get_matrix() must return a symmetric matrix")
            return convexified(0.5 * (B + B.T), normals)
        answer = self.model.factors(normals)
        if not isinstance(answer, Hessian):
            return Hessian.of(self._checked(answer, "factors()"))
        if not 0 <= answer.sigma < np.inf:
            raise InputError(f"option hessian: factors() returned sigma = {answer.sigma}")
        U, Q = (self._checked(part, "factors()") for part in (answer.U, answer.Q))
        return answer._replace(U=U, Q=Q)

    def _checked(self, answer: Any, method: str, square: bool = False) -> Array:
        matrix = np.asarray(answer.toarray() if sp.issparse(answer) else answer)
        expected = f"option hessian: {method} must return a real {self.n} x "
        expected += f"{self.n if square else 'r'} array"
        if matrix.dtype.kind not in "iuf":
            raise InputError(f"{expected}, not {answer!r:.80}")
        if matrix.ndim != 2 or len(matrix) != self.n or (square and matrix.shape[1] != self.n):
            raise InputError(f"{expected}, not one of shape {matrix.shape}")
        if not np.isfinite(matrix).all():
            raise InputError(f"option hessian: {method} returned NaN or inf")
        return matrix.astype(float)


def _has(model: Any, method: str) -> bool:
    return callable(getattr(model, method, None))


def _require_methods(model: Any) -> None:
    if not (_has(model, "update") and (_has(model, "get_matrix") or _has(model, "factors"))):
        raise InputError(
            f"option hessian must be a model's name, or an object with {METHODS}, not {model!r:.80}"
        )


def _require_no_arguments(factory: Callable[..., Any]) -> None:
    try:
        inspect.signature(factory).bind()
    except ValueError:  # no signature to read: the call will tell
        return
    except TypeError:
        raise InputError(
            f"option hessian: {factory!r:.80} must make a model when called with no arguments. "
            "The solver uses no second derivatives, so a Hessian function is not needed"
        ) from None
