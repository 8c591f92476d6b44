"""The remedies that the recovery table names. Each reads a `Case`, and answers None if it does not
apply.

`stalls.py` treats a run that is stuck, and `infeasibility.py` one that is stuck short of feasible.
`restarts.py` has the ways in which they, and the challenge, make the next start.
"""
