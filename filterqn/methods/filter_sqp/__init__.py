"""`algorithm="filter"`: trust-region filter SQP with feasibility restoration.

Start at `loop.py`. `steps.py` takes a step from the QP to its verdict.
"""
