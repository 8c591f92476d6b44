"""The algorithms. A solve is a chain of phases, each a function from a `Start` to an `Exit`.

    first start -> phase -> exit -> recovery table -> next start, or the verdict

`warm.py` makes the first start. `filter_sqp/loop.py` is the main phase. `gauss_newton/` takes its
place in a fit, and `barrier/` may come before it. `recovery.py` has the table, and `challenge.py`
what a point must withstand after it has passed the KKT test.
"""
