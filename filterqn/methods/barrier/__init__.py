"""A primal-dual barrier method with a filter line search, after Wächter and Biegler (2006).

It costs one factorisation a step, however many constraints become active. It has no restoration
and gives no verdict: it hands its point and multipliers to filter SQP.
"""

from filterqn.methods.barrier.loop import barrier, pays

__all__ = ["barrier", "pays"]
