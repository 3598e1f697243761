"""Runs the estimator over logs and CAN recordings, for `cellward replay` and `cellward inspect`."""
