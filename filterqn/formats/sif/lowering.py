"""From the model and its types' functions to a Problem, all the uses of a type at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from filterqn.arrays import Array
from filterqn.formats.sif.cards import SifError
from filterqn.formats.sif.functions import Functions
from filterqn.formats.sif.limits import MAX_CARDS, MAX_NESTING, check_operations
from filterqn.formats.sif.model import FunctionType, Model, Use
from filterqn.formats.symbolic import SX, casadi, to_problem
from filterqn.problem import Problem

INFINITY = 1e20  # SIF's


def lower(model: Model, elements: Functions, groups: Functions, name: str) -> Problem:
    lb, ub = _bounds(model)
    x = casadi.SX.sym("x", len(model.variables))
    values, terms = _group_values(model, x, elements, groups)
    kinds = np.array(model.kinds, dtype=str)
    rows, parts = np.flatnonzero(kinds != "N"), np.flatnonzero(kinds == "N")
    objective = casadi.sum1(values[parts.tolist(), 0] + _times(terms[parts], x))
    if model.quadratic.values:
        objective += casadi.dot(x, _times(model.quadratic.matrix(x.numel(), x.numel()), x))
    # An equality has no range, and a group's scale does not apply to its range.
    ranges = _with_infinities(np.abs(model.ranges.dense(kinds.size)))
    group_names = list(model.groups)
    return to_problem(
        x,
        objective,
        values[rows.tolist(), 0],
        terms[rows],
        x0=model.start.dense(x.numel()),
        lb=lb,
        ub=ub,
        cl=np.where(kinds == "L", -ranges, 0.0)[rows],
        cu=np.where(kinds == "G", ranges, 0.0)[rows],
        name=name,
        variable_names=[name.strip() for name in model.variables],
        constraint_names=[group_names[row].strip() for row in rows],
    )


def _with_infinities(values: Array) -> Array:
    return np.where(np.abs(values) >= INFINITY, np.copysign(np.inf, values), values)


def _bounds(model: Model) -> tuple[Array, Array]:
    n = len(model.variables)
    lb, ub = _with_infinities(model.lower.dense(n)), _with_infinities(model.upper.dense(n))
    for i in np.flatnonzero((lb > ub) | (lb == np.inf) | (ub == -np.inf))[:1]:
        name = list(model.variables)[i].strip()
        line = model.bound_lines.get(i) or model.bound_lines.get(None)
        raise SifError(f"no value of {name} lies between its bounds, {lb[i]:g} and {ub[i]:g}", line)
    return lb, ub


def _group_values(
    model: Model, x: SX, elements: Functions, groups: Functions
) -> tuple[SX, sparse.csr_array]:
    """The groups' values as `values + terms @ x`. A group with a type has no `terms`."""
    # These three have limits, so they come before anything is built.
    element_types = _by_type(model.elements.values(), elements)
    group_types = _by_type(model.typed_groups.values(), groups)
    terms, count = _linear_terms(model), len(model.groups)

    element_values = casadi.SX.zeros(len(model.elements))
    for function, uses in element_types:
        columns = [column for use in uses for column in use.variables]
        element_values[[use.index for use in uses]] = _apply(function, x[columns, 0], uses)

    typed = np.zeros(count)
    typed[[use.index for use in model.typed_groups.values()]] = 1.0
    values = _times(_scale_rows(terms, typed), x)
    values += _times(model.weights.matrix(count, len(model.elements)), element_values)
    values -= casadi.DM(model.constants.dense(count))
    for function, uses in group_types:
        if function.numel_in(0) != 1:
            raise SifError(f"the group type {uses[0].type.name} has no GV card", uses[0].type.line)
        rows = [use.index for use in uses]
        values[rows] = _apply(function, values[rows, 0], uses)
    scales = model.scales.dense(count)
    return values / casadi.DM(scales), _scale_rows(terms, (1.0 - typed) / scales)


def _scale_rows(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    scaled = matrix.copy()
    scaled.data *= np.repeat(factors, np.diff(matrix.indptr))
    scaled.eliminate_zeros()
    return scaled


def _by_type(uses: Iterable[Use], functions: Functions) -> list[tuple[Any, list[Use]]]:
    sorted_uses: dict[FunctionType, list[Use]] = defaultdict(list)
    for use in uses:
        sorted_uses[use.type].append(use)
    compiled, operations = [], 0
    for signature, members in sorted_uses.items():
        function = functions.compile(signature)
        operations += function.n_instructions() * len(members)
        check_operations(operations, signature.line)
        compiled.append((function, members))
    return compiled


def _apply(function: Any, arguments: SX, uses: list[Use]) -> SX:
    """The type's function at each use, given the uses' arguments one after another."""
    parameters = casadi.DM([value for use in uses for value in use.parameters])
    inputs = [
        casadi.reshape(column, function.numel_in(k), len(uses))
        for k, column in enumerate([arguments, parameters])
    ]
    return function.map(len(uses))(*inputs).T


def _linear_terms(model: Model) -> sparse.csr_array:
    """Each group's linear coefficients, those of the D groups included."""
    count = len(model.groups)
    terms = model.linear.matrix(count, len(model.variables))
    combinations = model.combinations.matrix(count, count)
    inherited = terms
    for _ in range(MAX_NESTING + 1):  # a D group may combine other D groups
        copies = np.diff(inherited.indptr)[combinations.indices].sum(dtype=float)
        if not copies:
            return terms
        if terms.nnz + copies > MAX_CARDS:
            raise SifError(f"the D groups pass the limit of {MAX_CARDS:,} coefficients")
        inherited = combinations @ inherited
        terms = terms + inherited
    raise SifError(f"D groups are nested past the limit of {MAX_NESTING}")


def _times(matrix: sparse.csr_array, column: SX) -> SX:
    by_columns = sparse.csc_array(matrix)
    by_columns.sort_indices()
    pattern = casadi.Sparsity(
        *by_columns.shape, by_columns.indptr.tolist(), by_columns.indices.tolist()
    )
    return casadi.densify(casadi.mtimes(casadi.DM(pattern, casadi.DM(by_columns.data)), column))
