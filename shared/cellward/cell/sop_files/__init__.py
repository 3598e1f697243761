"""Reads state-of-power (SOP) files. `long.py` and `grid.py` parse them, `checks.py` checks, `table.py` assembles."""
