"""The vehicle's bookings, and the routine that carries them out. Start at `runner.py`."""
