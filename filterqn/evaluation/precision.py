"""How precise the functions' values are: believed from their type, until it is measured."""

from __future__ import annotations

import numpy as np

from filterqn.arrays import EPSILON, Array, Mask, norm_inf


class Precision:
    """Row i is off by about relative[i] times the size of its terms, plus absolute[i]."""

    def __init__(self, height: int) -> None:
        self.relative = np.full(height, EPSILON)
        self.absolute = np.zeros(height)  # a standard deviation

    def errors(self, rows: np.ndarray | slice, terms: Array) -> Array:
        """What one value of each of these rows may be off by."""
        return 0.5 * self.relative[rows] * terms + 2 * self.absolute[rows]

    def is_noisy(self, first: int) -> bool:
        """Has any row from this one on shown more than rounding?"""
        return norm_inf(self.absolute[first:]) > 0 or norm_inf(self.relative) > 1e3 * EPSILON

    def learn(self, rows: np.ndarray, deviations: Array, terms: Array) -> Mask:
        """Take in measured noise. Returns the rows for which it is far from what was believed."""
        before = self.errors(rows, terms)
        explained = deviations <= 0.5 * self.relative[rows] * terms
        deviations = np.where(np.isnan(deviations), self.absolute[rows], deviations)
        self.absolute[rows] = np.where(explained, 0.0, deviations)
        after = self.errors(rows, terms)
        return (after > 8 * before) | (before > 8 * after)
