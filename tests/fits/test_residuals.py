"""Residuals in the layers that state, evaluate and differentiate a problem."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from filterqn import InputError, Options, Problem, check_derivatives
from filterqn.derivatives.differentiator import Differentiator
from filterqn.model.losses import LOSSES, Loss

T = np.linspace(0, 4, 9)


def decay(p):
    return p[0] * np.exp(-p[1] * T) - 3 * np.exp(-0.5 * T)


def slopes(p):
    return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T)])


def linearised(problem):
    with Differentiator(problem, Options()) as evaluator:
        return evaluator, evaluator.derivatives(evaluator.x0, evaluator.f0, evaluator.c0)


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_has_the_derivatives_of_its_cost(name):
    loss, h = Loss.read(name, 0.7), 1e-5
    for r in np.random.default_rng(0).normal(0, 2, (20, 1)):
        slope = (loss.cost(r + h) - loss.cost(r - h)) / (2 * h)
        bend = (loss.slopes(r + h) - loss.slopes(r - h)) / (2 * h)
        assert loss.slopes(r) == pytest.approx(slope, abs=1e-8)
        assert (loss.weights(r) or (1, 1))[1] == pytest.approx(bend, abs=1e-7)
    assert loss.cost(np.array([1e-12])) == pytest.approx(5e-25, rel=1e-12, abs=0)
    assert loss.cost(np.array([np.inf])) == np.inf


@pytest.mark.parametrize(
    "jacobian",
    [
        *(None, "3-point", "cs", slopes),
        lambda p: sp.csr_array(slopes(p)),
        lambda p: aslinearoperator(slopes(p)),
    ],
)
def test_the_jacobian_however_it_is_stated(jacobian):
    x = np.array([1.0, 2.0])
    problem = Problem.from_residuals(decay, x, jacobian, constraints=lambda p: p @ p, cu=9)
    evaluator, found = linearised(problem)
    assert evaluator.f0 == problem.objective(x) == pytest.approx(decay(x) @ decay(x) / 2)
    assert np.array_equal(found.residuals.values, decay(x))
    assert found.residuals.jacobian @ np.eye(2) == pytest.approx(slopes(x), abs=1e-7)
    assert found.jacobian == pytest.approx(2 * x[None])
    for gradient in (found.gradient, problem.gradient(x)):
        assert gradient == pytest.approx(decay(x) @ slopes(x))


def test_the_vanishing_tails_of_a_peak_are_no_reason_to_refine_differences():
    t = np.linspace(-30, 30, 61)
    problem = Problem.from_residuals(lambda p: p[0] * np.exp(-((t - p[1]) ** 2)) - 1, [2.0, 0.5])
    assert linearised(problem)[0].nfev == 1 + 2 + 2  # the start, the columns, and one check


def test_a_pattern_saves_runs():
    n = 200
    problem = Problem.from_residuals(
        lambda x: np.diff(x**2), np.arange(1.0, n + 1), residual_sparsity=np.diff(np.eye(n)).T
    )
    evaluator, found = linearised(problem)
    assert evaluator.nfev == 1 + 2 + 2 and found.residuals.jacobian.nnz == 2 * (n - 1)


def test_a_wrong_entry_is_named_by_its_residual():
    def slipped(p):
        J = slopes(p)
        J[[0, 3], 0] *= 2
        return J

    assert check_derivatives(Problem.from_residuals(decay, [1, 2], slopes)) == []
    wrong = check_derivatives(Problem.from_residuals(decay, [1, 2], slipped))
    assert [(each.row, each.residual, each.column) for each in wrong] == [
        (None, 0, 0),
        (None, 3, 0),
    ]
    assert "residual_jacobian gives" in str(wrong[1]) and "of residual 3" in str(wrong[1])


@pytest.mark.parametrize(
    ("residuals", "keywords", "words"),
    [
        (lambda p: [1.0, np.nan], {}, "residual 1 is nan at the start"),
        (lambda p: [], {}, "residuals returned no values"),
        (lambda p: np.ones(2 + (p[0] != 1)), {}, "3 values, but must return 2 values, as it did"),
        (decay, {"residual_jacobian": lambda p: slopes(p).T}, "is it transposed"),
        (decay, {"jacobian": slopes}, "give residual_jacobian"),
        (decay, {"maximize": True}, "a fit takes no maximize"),
        (decay, {"loss": "hinge"}, "loss must be a function or one of linear"),
        (decay, {"loss": lambda z: z}, r"loss returned shape \(9,\), not \(3, 9\)"),
        (decay, {"f_scale": 0}, "f_scale must be positive"),
    ],
)
def test_bad_input_is_named(residuals, keywords, words):
    with pytest.raises(InputError, match=words):
        linearised(Problem.from_residuals(residuals, [1.0, 2.0], **keywords))
