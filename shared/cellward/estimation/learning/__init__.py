"""Learning a pack in service: its anchors, its own curve, where that lies between empty and full, and our record."""
