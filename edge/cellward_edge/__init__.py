"""The agent on the vehicle: CAN in, estimates, calibrations, and MQTT out."""
