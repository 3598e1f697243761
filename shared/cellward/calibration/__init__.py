"""The arithmetic of a calibration: where to measure, how long it takes, and which method is cheapest."""
