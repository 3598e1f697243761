"""Builds the page of `cellward report` from a fleet's telematics exports."""
