"""The running process: its server, jobs, metrics and publisher."""
