"""The files that a fleet already has: trips, rosters and calendars."""
