"""Builds the events that the vehicle sends to the cloud."""
