"""The subcommands that run simulated vehicles."""
