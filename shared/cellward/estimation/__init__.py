"""Estimates one pack's state of charge (SOC), capacity and power limits from its current, voltage and temperature.

The SOC is followed by coulomb counting. Every few minutes a bank of Kalman filters corrects it with the voltage and
the BMS's displayed SOC, and learns the capacity, the open-circuit voltage (OCV) curve and the current sensor's offset
as it goes. Where the voltage alone shows the SOC, as after a full charge, that *reference point* corrects the filters
and tests their prediction. `soc/__init__.py` explains the filters.

`Estimator.step`, in `estimator.py`, takes each `Sample` through these steps:

1. `signals/` drops implausible values, scales the rest to one cell, and fills data gaps.
2. `soc/tracker.py` counts the charge, and collects the samples into a window.
3. `power/` updates an equivalent circuit, from which `Estimator.limits` computes the power limits.
4. When the window is complete, `soc/posterior.py` corrects the SOC and the capacity with it.
5. When a charge, a discharge or a rest ends, `soc/references.py` decides whether that was a reference point.
   `capacity/` reads the SOC from a rested voltage.
6. The result is an `Estimate`: the SOC and the capacity, each with its interval, and any faults.

`state.py` holds all that is saved, `start.py` restores it, and `migration.py` converts that of earlier releases.

Current is positive on discharge, and SOC is a fraction. A name that ends in `_c` is a C-rate, unless it is a
temperature. A *deviation* is a standard deviation. docs/methods.md gives the equations.
"""
