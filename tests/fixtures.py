import numpy as np
import pytest
import scipy.sparse as sp

from filterqn import Problem, Status
from filterqn.model import structure


@pytest.fixture(params=["dense", "sparse"])
def path(request, monkeypatch):
    """Sends problems of any size down the dense path, or down the one for large problems."""
    limit = 10**9 if request.param == "dense" else 0
    monkeypatch.setattr(structure, "MOST_DENSE_VARIABLES", limit)
    monkeypatch.setattr(structure, "FEW_ENTRIES", -1)
    return request.param


class Convex:
    """A random, strictly convex problem, built around its solution and its unique multipliers.

    It has active and inactive bounds, a fixed variable now and then, linear equalities and ranges,
    and curved rows on either side. `calls` notes each point at which anything is computed.
    """

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        n, m = rng.integers(2, 10), rng.integers(1, 7)
        self.x, self.x0, self.calls = rng.normal(size=n), 3 * rng.normal(size=n), []
        self.A, self.linear = rng.normal(size=(m, n)), rng.random(m) < 0.5
        self.values = rng.normal(size=m)

        side = rng.choice((-1.0, 1.0), m + n)  # +1 is the lower one
        active = np.isin(np.arange(m + n), rng.permutation(m + n)[: rng.integers(1, n + 1)])
        curved = np.append(~self.linear, np.zeros(n, bool))
        near = rng.uniform(0.3, 2, m + n) * ~active
        far = np.where(curved | (rng.random(m + n) < 0.5), np.inf, rng.uniform(0.3, 2, m + n))
        far[active & ~curved & (rng.random(m + n) < 0.3)] = 0
        at = np.append(self.values, self.x)
        self.cl, self.lb = np.split(at - np.where(side > 0, near, far), [m])
        self.cu, self.ub = np.split(at + np.where(side > 0, far, near), [m])
        duals = side * active * rng.uniform(0.5, 3, m + n)
        self.multipliers, self.bound_multipliers = np.split(duals, [m])

        self.bends = -(side * curved)[:m, None] * rng.uniform(0.05, 0.5, (m, n))
        root = rng.normal(size=(n, n))
        self.W = root @ root.T / n + 0.3 * np.eye(n)
        self.g = self.multipliers @ self.A + self.bound_multipliers

    def _offset(self, x):
        self.calls.append(x.copy())
        return x - self.x

    def objective(self, x):
        e = self._offset(x)
        return 1 + self.g @ e + e @ self.W @ e / 2 + 0.05 * (e**4).sum()

    def gradient(self, x):
        e = self._offset(x)
        return self.g + self.W @ e + 0.2 * e**3

    def constraints(self, x):
        e = self._offset(x)
        return self.values + self.A @ e + self.bends @ e**2

    def jacobian(self, x):
        return self.A + 2 * self.bends * self._offset(x)

    def problem(self, **changes):
        functions = "objective", "gradient", "constraints", "jacobian"
        names = *functions, "x0", "lb", "ub", "cl", "cu", "linear"
        return Problem(**{name: getattr(self, name) for name in names} | changes)


def _in_units(problem, objective=1.0, rows=1.0, variables=1.0):
    """The same problem with its functions, and the values of its variables, multiplied."""
    rows, variables = rows * np.ones(problem.m), variables * np.ones(problem.n)

    def jacobian(x):
        return rows[:, None] * sp.csr_array(problem.jacobian(x / variables)).toarray() / variables

    stated = {
        "constraints": lambda x: rows * problem.constraints(x / variables),
        "jacobian": jacobian,
        "cl": rows * problem.cl,
        "cu": rows * problem.cu,
        "linear": problem.linear,
    }
    return Problem(
        lambda x: objective * problem.objective(x / variables),
        variables * problem.x0,
        lambda x: objective * problem.gradient(x / variables) / variables,
        lb=variables * problem.lb,
        ub=variables * problem.ub,
        **(stated if problem.m else {}),
    )


def _assert_solved(result, x=None, atol=1e-5):
    assert result.status is Status.SOLVED and result.success, result.message
    assert result.constr_violation <= 1e-6
    if x is not None:
        np.testing.assert_allclose(result.x, x, rtol=0, atol=atol)


@pytest.fixture(scope="session")
def convex():
    return Convex


@pytest.fixture(scope="session")
def in_units():
    return _in_units


@pytest.fixture(scope="session")
def assert_solved():
    return _assert_solved


class Spy:
    """A function that notes each point at which it is called."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(x.copy())
        return self.function(x, *args)

    @property
    def distinct(self):
        return {point.tobytes() for point in self.points}

    def stayed_within(self, lb, ub):
        points = np.real(self.points)
        return len(points) > 0 and bool(((lb <= points) & (points <= ub)).all())


@pytest.fixture(scope="session")
def spy():
    return Spy
