"""Which vehicles need care, and when they get it. `triggers` and `planner` are pure."""
