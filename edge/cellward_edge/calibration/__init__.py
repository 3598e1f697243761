"""Bookings, and the routine that carries them out."""
