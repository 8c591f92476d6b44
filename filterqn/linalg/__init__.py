"""Linear algebra that knows nothing of any method: the factored KKT matrix and its inertia.

Start at `kkt.py`.
"""
