"""What is known about a cell before it is in service: its model, limits and measured power."""
