"""The checks of a night. They use the simulator's truth and the commands on its bus, not the agent's own view.

The thresholds are those that docs/safety.md promises. They are written out again here, and not imported from the agent,
so that a mistake in the agent's tables is detected.
"""
