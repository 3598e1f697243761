"""Which vehicles need care, and when they get it. `triggers`, `drift` and `planner` are pure."""
