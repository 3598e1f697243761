"""The cloud's subcommands."""
