"""The running service: its server, background jobs, metrics and publisher."""
