from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp

from filterqn.hessian.protocol import Hessian
from filterqn.qp.solver import QPSolver

REQUIRED = ["auto", "daqp", "piqp", "osqp"]


class Layer(NamedTuple):
    """The QP layer with one choice of back end and one form of the rows."""

    choice: str
    form: str

    def posed(self, g, B, A, cl, cu, elastic_weights=None):
        g = np.asarray(g, float)
        A = np.asarray(A, float).reshape(-1, g.size)
        if not isinstance(B, Hessian):
            B = Hessian.of(np.empty((g.size, 0)), B)
        solver = QPSolver(self.choice, np.asarray(cl, float), np.asarray(cu, float))
        solver.pose(g, B, sp.csr_array(A) if self.form == "sparse" else A, elastic_weights)
        return solver

    def solve(self, g, B, A=(), cl=(), cu=(), radius=1.0, elastic_weights=None):
        """B is given as factors, or as a multiple of I."""
        box = np.full(len(g), float(radius))
        limits = np.array([np.append(cl, -box), np.append(cu, box)])
        return self.posed(g, B, A, cl, cu, elastic_weights).solve(limits)


@pytest.fixture(params=[Layer(c, f) for c in REQUIRED for f in ("dense", "sparse")], ids="-".join)
def layer(request):
    return request.param


@pytest.fixture(autouse=True)
def nothing_is_printed_or_warned(capfd, recwarn):
    yield
    assert capfd.readouterr() == ("", "")
    assert [str(each.message) for each in recwarn] == []
