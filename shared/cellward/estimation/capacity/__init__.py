"""Capacity from pairs of anchors, and reading a rested voltage."""
