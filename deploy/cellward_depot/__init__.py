"""Simulated vehicles with the real agent and cloud on one machine: the demo, the fault campaign and the fleet study."""
