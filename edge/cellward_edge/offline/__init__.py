"""Replay of recordings and logs, away from any vehicle."""
