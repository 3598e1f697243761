"""All that touches the machine: its CAN ports, clock, configuration and service loop."""
