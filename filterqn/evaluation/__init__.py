"""Calling the user's functions: copies, counts, limits, the journal and workers.

Start at `evaluator.py`. Every call passes through `calls.py`.
"""
