"""What is known of depots and vehicles, and a booking's life cycle."""
