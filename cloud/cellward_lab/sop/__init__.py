"""Measuring state of power: `search` says what to run, a `schedule` runs on a `bench`, and `pulses` reads the log."""
