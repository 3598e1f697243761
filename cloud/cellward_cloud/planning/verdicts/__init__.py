"""Each vehicle's verdict: `facts` reads its inputs, `judge` decides it, and `upkeep` caches it and keeps the alerts."""
