"""What a verdict rests on: the KKT residuals, and the evidence for every other ending.

Start at `kkt.py`.
"""
