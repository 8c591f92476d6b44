"""Derivatives: the user's, or differences, with their noise and sparsity; and checks of both.

Start at `differentiator.py`, which adds derivatives to an evaluator.
"""
