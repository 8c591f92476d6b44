"""What the user stated: checked, and brought into one form. Nothing here evaluates it.

Start at `statement.py`. `structure.py` says what the problem's size decides.
"""
