"""Trust-region filter SQP with feasibility restoration.

Start at `loop.py`. `steps.py` takes a step from the QP to its verdict.
"""

from filterqn.methods.filter_sqp.loop import filter_sqp

__all__ = ["filter_sqp"]
