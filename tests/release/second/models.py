"""The problems whose journals and results the second release has stored here."""

import casadi as ca

from filterqn import Problem
from filterqn.interfaces.casadi import to_problem


def plain():
    return Problem(
        lambda x: (x[0] - 2) ** 4 + x[1] ** 2, [0.5, 1], constraints=lambda x: [x[0] + x[1]], cu=1
    )


def symbolic(kind):
    x, p = kind.sym("x", 2), kind.sym("p")
    nlp = {"x": x, "p": p, "f": (x[0] - p) ** 4 + x[1] ** 2, "g": x[0] + x[1]}
    return to_problem(nlp, x0=[0.5, 1], p=2, ubg=1)


MODELS = {"plain": plain, "sx": lambda: symbolic(ca.SX), "mx": lambda: symbolic(ca.MX)}
