"""Between CAN frames and named quantities."""
