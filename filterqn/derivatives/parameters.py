"""The scales of a fit's parameters, from the lengths of the residuals and of J's columns."""

from __future__ import annotations

import numpy as np

from filterqn.arrays import Array, Matrix

MEANT = 1e-3  # of its natural scale: a smaller value may only stand for 0
DWARFS = 30.0  # times the median parameter's effect: a value with more is mostly an offset


def natural_scales(x: Array, norms: Array, length: float) -> Array:
    """How far each parameter must move to change the residuals by the size of their terms."""
    size = max(float((norms * abs(x)).max()), length)
    return np.where(size * norms > 0, size / norms, np.inf)


def parameter_scales(x: Array, norms: Array, length: float, guess: Array) -> Array:
    """A parameter's own size if that has an effect, however small it is; or else the guess."""
    natural = natural_scales(x, norms, length)
    return np.where(abs(x) >= MEANT * natural, abs(x), np.minimum(guess, natural))


def without_offsets(sizes: Array, norms: Array, length: float) -> Array:
    """The sizes, but less for a parameter whose effect dwarfs that of most others.

    Such a one is a position, like a wavelength or a date: its value says nothing of its range.
    """
    middle = (sizes.size - 1) // 2
    typical = max(float(np.partition(norms * sizes, middle)[middle]), length)
    return np.fmin(sizes, DWARFS * typical / norms) if 0 < typical < np.inf else sizes


def column_norms(J: Matrix) -> Array:
    if isinstance(J, np.ndarray):
        return np.sqrt(np.einsum("ij,ij->j", J, J))  # type: ignore[no-any-return]
    return np.sqrt(np.bincount(J.indices, J.data**2, J.shape[1]))
