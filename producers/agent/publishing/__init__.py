"""Where the agent's events and metrics go."""
