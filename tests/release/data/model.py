"""HS71, as it was when the files beside it were written. An edit changes the journal's digest."""

import logging

import numpy as np

from filterqn import Problem


def objective(x):
    logging.getLogger("model").info("%s", ("values", x.tolist()))
    return x[0] * x[3] * x[:3].sum() + x[2]


def gradient(x):
    logging.getLogger("model").info("%s", ("derivatives", x.tolist()))
    total = x[:3].sum()
    return np.array([x[3] * (total + x[0]), x[0] * x[3], x[0] * x[3] + 1, x[0] * total])


def constraints(x):
    return np.array([x.prod(), x @ x])


def jacobian(x):
    return np.array([x.prod() / x, 2 * x])


problem = Problem(
    objective,
    [1, 5, 5, 1],
    gradient,
    constraints,
    jacobian,
    1,
    5,
    [25, 40],
    [None, 40],
    name="HS71",
)
