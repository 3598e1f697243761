"""One verdict for each vehicle: `facts` are gathered, `judge` weighs them, and `upkeep` stores what must be counted."""
