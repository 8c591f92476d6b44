"""The record of a solve, and the log, the result and the plots that are made from it.

Start at `progress.py`, to which the methods report. `report.py` makes the result, and
`messages.py` words its verdict.
"""
