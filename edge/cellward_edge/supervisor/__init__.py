"""What stands between the routine and the bus. It reads raw signals, commands and clocks, and never an estimate."""
