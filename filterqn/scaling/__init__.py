"""The scale of each variable and function, and the scaled problem that the methods solve.

Start at `scaled.py`. `scales.py` chooses the scales.
"""
