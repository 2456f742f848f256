"""The subcommands that the producers own."""
