"""The phase for fits: Levenberg-Marquardt steps, under filter SQP's filter and restoration.

J'J gives the curvature, and the quasi-Newton model learns the rest: that of large residuals and
of the constraints. A step is held within the radius by damping, since a box would cut it off
in the very directions that the data determine least.
"""

from filterqn.methods.gauss_newton.loop import gauss_newton

__all__ = ["gauss_newton"]
