"""SciPy's SuperLU beside qdldl, on the systems that the sparse fast path factors.

A swap of the working set costs one factorisation with a known pattern, and a solve for each
column of U and of Q.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from harness.markdown import table
from scipy.sparse.linalg import splu

from filterqn import load
from filterqn.model.structure import LEAST_RANK
from filterqn.qp.systems import SPARSE_SHIFT

PROBLEMS = {"DTOC5": {"N": 5000}, "ORTHREGD": {"NPTS": 5000}, "SVANBERG": {"N": 10_000}}


def milliseconds(work: Callable[[], Any]) -> float:
    """The least of five runs."""
    times = []
    for _ in range(5):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return 1e3 * min(times)


def compare(name: str, parameters: dict[str, int]) -> list[str]:
    problem = load(name, **parameters)
    A = sp.csr_array(problem.jacobian(problem.x0))
    m, n = A.shape
    K = sp.csc_matrix(sp.bmat([[sp.eye(n), A.T], [A, -SPARSE_SHIFT * sp.eye(m)]]))
    upper = sp.triu(K, format="csc")
    columns = np.random.default_rng(0).normal(size=(2 * LEAST_RANK, n + m))
    ldl = qdldl.Solver(upper, upper=True)

    def by_qdldl() -> None:
        ldl.update(upper, upper=True)
        for column in columns:
            ldl.solve(column)

    ours = milliseconds(by_qdldl)
    theirs = milliseconds(lambda: splu(K).solve(columns.T))
    return [name, str(n), f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}"]


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    header = ["problem", "n", "qdldl, ms", "SuperLU, ms", "ratio"]
    print(table(header, [compare(*each) for each in PROBLEMS.items()], "<>>>>"))
