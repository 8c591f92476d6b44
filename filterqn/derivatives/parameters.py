"""The scales of a fit's parameters, from the lengths of the residuals and of J's columns."""

from __future__ import annotations

import numpy as np

from filterqn.arrays import Array

MEANT = 1e-3  # of its natural scale: a smaller value may only stand for 0


def natural_scales(x: Array, norms: Array, length: float) -> Array:
    """How far each parameter must move to change the residuals by the size of their terms."""
    size = max(float((norms * abs(x)).max()), length)
    return np.where(size * norms > 0, size / norms, np.inf)


def parameter_scales(x: Array, norms: Array, length: float, guess: Array) -> Array:
    """A parameter's own size if that has an effect, however small it is; or else the guess."""
    natural = natural_scales(x, norms, length)
    return np.where(abs(x) >= MEANT * natural, abs(x), np.minimum(guess, natural))
