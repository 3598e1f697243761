"""Reads the SOC from a rested voltage, with its uncertainty. Two such readings far apart measure the capacity."""
