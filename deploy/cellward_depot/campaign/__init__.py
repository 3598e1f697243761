"""The fault campaign: `situations` draws a night, a `trial` runs it, and the `judge` checks the simulator's truth."""
