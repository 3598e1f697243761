"""Fitting a cell model to a lab's logs.

Start at `fit`; `runs` gives each log its SOC, and `circuit` fits the tables.
"""
