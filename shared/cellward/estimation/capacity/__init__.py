"""Reading a rested voltage, and the four-factor bound of that reading."""
