"""What a verdict rests on: the KKT test, and the evidence for every other ending.

Start at `kkt.py`, which says what success means.
"""
