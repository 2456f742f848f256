"""The subcommands that the sinks own."""
