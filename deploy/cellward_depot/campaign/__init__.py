"""The fault campaign: a `scenario` is drawn, a `trial` runs it, and the `judge` watches the truth."""
