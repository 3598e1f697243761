"""Checks the measured signals and prepares them for the estimators: screening, gap filling and offset measurement."""
