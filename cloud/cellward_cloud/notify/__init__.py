"""Webhooks and e-mail. Each is queued in the transaction that causes it, and sent by a job."""
