"""`algorithm="reduced"`: Algorithm II of Biegler, Nocedal and Schmid, for equalities only.

Numbers such as (3.43) are those of their report, "A reduced Hessian method for large scale
constrained optimization". Start at `loop.py`.
"""

from filterqn.methods.reduced.loop import reduced_sqp
from filterqn.methods.reduced.scope import check_problem

__all__ = ["check_problem", "reduced_sqp"]
