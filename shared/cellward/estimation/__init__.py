"""State of charge, circuit parameters, power limits and capacity. `estimator.py` ties them together."""
