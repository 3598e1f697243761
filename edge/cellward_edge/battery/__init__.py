"""From the bus's readings to estimates."""
