"""The remedies that the recovery table names. Each answers None if it does not apply.

`search.py` has their shared state. `success.py` challenges a point that has passed the KKT test,
`stalls.py` treats a run that is stuck, and `infeasibility.py` one that is stuck short of feasible.
"""
