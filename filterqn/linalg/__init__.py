"""Linear algebra that knows nothing of any method: KKT matrices and least squares.

Start at `kkt.py`.
"""
