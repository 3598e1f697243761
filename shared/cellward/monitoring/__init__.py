"""Monitoring a vehicle's packs over time, from samples to a status. Nothing here depends on CAN."""
