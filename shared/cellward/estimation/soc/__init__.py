"""One estimator of SOC and capacity, for vehicles and lab cells alike. Start with `posterior.py`."""
