from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp

from filterqn.hessian.protocol import Hessian
from filterqn.qp import algebra, costs
from filterqn.qp.cascade import Cascade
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
        solver.pose(g, B, A if self.form == "dense" else sp.csr_array(A), elastic_weights)
        return solver

    def solve(self, g, B, A=(), cl=(), cu=(), radius=1.0, elastic_weights=None):
        """B is given as factors, or as a multiple of I."""
        box = np.full(len(g), float(radius))
        limits = np.array([np.append(cl, -box), np.append(cu, box)])
        return self.posed(g, B, A, cl, cu, elastic_weights).solve(limits)


@pytest.fixture
def force_algebra(monkeypatch):
    """Makes one kind of system the cheapest, as it would be on some larger QP."""

    def force(kind):
        def factoring(qp, active):
            chosen = "sparse" if kind == "range_space" and qp.factors.W is not None else kind
            return costs.Factoring(1e9, 1e9, 1e8)._replace(**{chosen: 100.0})

        monkeypatch.setattr(costs, "factoring", factoring)

    return force


LAYERS = [Layer(c, f) for c in REQUIRED for f in ("dense", "sparse")] + [Layer("auto", "range")]


@pytest.fixture(params=LAYERS, ids="-".join)
def layer(request, monkeypatch, force_algebra):
    choice, form = request.param
    if form != "dense":
        force_algebra("sparse" if form == "sparse" else "range_space")
        monkeypatch.setattr(algebra, "FEW_PLACES", -1e9)
        monkeypatch.setattr(costs, "dense_back_end", lambda qp: np.inf)
        if choice != "auto":  # The back end is under test, so the fast paths must miss.
            monkeypatch.setattr(
                Cascade, "_by_active_sets", lambda _, faces, rough: no_answer(faces)
            )
    return request.param


def no_answer(faces):
    qp = faces.qp
    return qp.check(np.zeros(qp.n), np.zeros(qp.m), faces.limits)._replace(error=np.inf)


@pytest.fixture(autouse=True)
def nothing_is_printed_or_warned(capfd, recwarn):
    yield
    assert capfd.readouterr() == ("", "")
    assert [str(each.message) for each in recwarn] == []
