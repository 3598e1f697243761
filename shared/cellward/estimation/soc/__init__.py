"""State of charge of a cell that matches its model."""
