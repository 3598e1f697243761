"""Connects the agent to the machine that it runs on: the CAN ports, the clock, the configuration and systemd."""
