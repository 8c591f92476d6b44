"""The Hessian of the Lagrangian, derived from the compiled functions when it is first called."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
from scipy import sparse

from filterqn.arrays import Array, copy_of
from filterqn.errors import InputError
from filterqn.formats.symbolic.compiled import SX, Compiled, Vector, casadi
from filterqn.formats.symbolic.sweeps import blocks_of, entries_of, pattern_of

# A Hessian is too dear beyond an allowance for any problem plus a multiple of the gradient's graph.
MOST_ENTRIES, ENTRIES_PER_NODE = 1_000_000, 2
MOST_WORK, WORK_PER_NODE = 50_000_000, 64  # nodes that the sweeps visit
SAMPLE = 256  # columns, whose lengths give a dense Hessian away before its pattern is formed
DENSE_COLUMNS = 8  # of those may be long by chance


class LagrangianHessian:
    """weight * f'' + the sum of multipliers[i] * c_i'', whole and symmetric, in a fixed pattern.

    One that would cost far more than the gradient does is declined: every call returns None.
    """

    def __init__(self, objective: Compiled, constraints: Compiled | None) -> None:
        self._functions = [each.function for each in (objective, constraints) if each is not None]
        self._n = objective.function.numel_in(0)
        self._m = 0 if constraints is None else constraints.function.numel_out(0)
        self._tried = False
        self._built: tuple[sparse.csr_array, Vector] | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def __call__(
        self, x: Array, weight: float, multipliers: Array, p: Array | None = None
    ) -> sparse.csr_array | None:
        for name, value, size in (("x", x, self._n), ("multipliers", multipliers, self._m)):
            if np.shape(value) != (size,):
                raise InputError(f"{name} must have shape ({size},), not {np.shape(value)}")
        with self._lock:
            if not self._tried:
                self._built, self._tried = self._build(), True
        if self._built is None:
            return None
        sources, triangle = self._built
        entries = triangle(np.concatenate((x, [weight], multipliers)), p).take(sources.data)
        return copy_of(sources, entries)

    def _build(self) -> tuple[sparse.csr_array, Vector] | None:
        """A function for one triangle, and for each entry of the whole, its place in that."""
        (x, *p), weights = self._functions[0].sx_in(), casadi.SX.sym("weight", 1 + self._m)
        values = casadi.vertcat(*(function(x, *p) for function in self._functions))
        gradient = casadi.densify(casadi.gradient(casadi.dot(weights, values), x))
        if (found := _second_derivatives(gradient, x)) is None:
            return None
        pattern, entries = found
        # Of two mirrored entries, keep the one in the shorter row: its sweeps were the leaner.
        rows, columns = pattern.tocoo().coords
        rank = np.argsort(np.argsort(np.diff(pattern.indptr), kind="stable"))
        kept = np.flatnonzero(rank[rows] <= rank[columns])
        places = rows[kept], columns[kept]
        half = sparse.csr_array((np.arange(1, kept.size + 1), places), pattern.shape)
        sources = sparse.csr_array(half.maximum(half.T))
        sources.sort_indices()
        sources.data -= 1
        return sources, Vector(casadi.vertcat(x, weights), entries[kept.tolist(), 0], *p)


def _second_derivatives(gradient: SX, x: SX) -> tuple[sparse.csr_array, SX] | None:
    """The pattern and the entries of the gradient's Jacobian, unless they are too dear."""
    n, nodes = x.numel(), casadi.n_nodes(gradient)
    most_entries = MOST_ENTRIES + ENTRIES_PER_NODE * nodes
    if n * n > most_entries:
        sample = np.random.default_rng(0).choice(n, min(n, SAMPLE), replace=False)
        lengths = np.diff(casadi.jacobian_sparsity(gradient, x[sample.tolist()]).colind())
        if np.sort(lengths)[:-DENSE_COLUMNS].sum() * (n / sample.size) > most_entries:
            return None
    if (pattern := pattern_of(gradient, x)).nnz > most_entries:
        return None
    blocks, allowance = [], MOST_WORK + WORK_PER_NODE * nodes
    for block in blocks_of(pattern):
        allowance -= block.sweeps * casadi.n_nodes(gradient[block.rows])
        if allowance < 0:
            return None
        blocks.append(block)
    return pattern, entries_of(gradient, x, blocks, pattern.nnz)
