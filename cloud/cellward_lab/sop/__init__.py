"""Measuring a cell's state of power (SOP).

`search` plans each pass, `schedule` turns it into steps for a `bench` or a cycler, `finding` finds the pulses in the
log, and `update` chooses the next powers.
"""
