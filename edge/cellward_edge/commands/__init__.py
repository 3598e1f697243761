"""The subcommands that deal with vehicles and their recordings."""
