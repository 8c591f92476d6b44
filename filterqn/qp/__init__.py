"""One subproblem in, one verified step or verdict out. No back end's word is believed.

Start at `solver.py`. `subproblem.py` states the QP and its check, and `cascade.py` says which
method is tried when.
"""
