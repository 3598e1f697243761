"""The calibration routine. Read `run.py`, `interlocks.py` and `machine.py`, in that order."""
