"""Importing the files that a fleet already has: trips, rosters, calendars and telematics exports."""
