"""Power limits: the circuit as it is now, and what it can give for 2, 10 and 30 s."""
