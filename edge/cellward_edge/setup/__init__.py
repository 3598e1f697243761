"""Getting a vehicle going: `draft` writes a first profile, and `checkup` tests an installation."""
