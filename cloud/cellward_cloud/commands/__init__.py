"""The cloud's commands: `cellward cloud`, `fleet`, `identity` and `downtime`."""
