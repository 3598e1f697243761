"""Units that several packages use."""

DAY_S = 86400
