"""Turns the bus's readings into estimates for each pack, and corrects the displayed SOC."""
