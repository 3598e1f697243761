"""A simulated vehicle that speaks only CAN. It shares no model and no table with the estimators."""
