"""Webhooks: `events` are queued in the transaction that causes them, and `delivery` sends them."""
