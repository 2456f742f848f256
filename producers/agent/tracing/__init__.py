"""From a flow to its path."""
