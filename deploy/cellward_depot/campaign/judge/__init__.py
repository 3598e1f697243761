"""Judging a night from the simulator's truth and the commands on its bus, never from the agent's word.

The thresholds are those that docs/safety.md promises. They are written out again here, and not taken from the agent's
tables, so that a mistake in those cannot excuse itself.
"""
