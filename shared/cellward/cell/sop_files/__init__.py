"""State-of-power tables: `long` and `grid` give entries, which `checks` judges and `table` puts together."""
