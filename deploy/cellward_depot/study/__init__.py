"""The fleet study: the same simulated vehicles are run under each calibration policy, and the results compared."""
