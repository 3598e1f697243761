"""Converts between CAN frames and the named quantities of a profile, live or from a recording."""
