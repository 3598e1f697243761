"""Power limits: the equivalent circuit as it is now, and the power that it allows for 2, 10 and 30 s.

`circuit.py` learns the circuit, `pulse.py` finds one cell's limits from it, and `limits.py` makes them the pack's.
"""
