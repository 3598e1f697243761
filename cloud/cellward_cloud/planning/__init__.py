"""Deciding which vehicles need a calibration, and when they get it. `triggers` and `planner` use no database."""
