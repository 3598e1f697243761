"""The calibration routine. Read `run.py`, `phases.py` and `machine.py`, in that order."""
