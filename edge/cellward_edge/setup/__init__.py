"""Sets a vehicle up: `draft` writes a first profile, and `checkup` tests an installation."""
