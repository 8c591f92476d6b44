"""The two methods, and the recovery that they share.

A method iterates in one `Run` until it returns an `Exit`. The table in `recovery.py` then decides
whether to go on, and how. That table and `filter_sqp/loop.py` hold all that can happen in a solve.
"""
