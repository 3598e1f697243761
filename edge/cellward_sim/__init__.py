"""A simulated vehicle with a CAN interface. It has no model or table in common with the estimators."""
