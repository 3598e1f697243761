"""The agent on the vehicle's gateway. It reads CAN, estimates, runs calibrations and reports over MQTT."""
