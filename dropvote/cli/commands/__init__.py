"""The subcommands that the core owns."""
