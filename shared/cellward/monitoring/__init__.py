"""A vehicle's packs over time, from samples to a status. It knows nothing of CAN."""
