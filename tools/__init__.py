"""Scripts that keep the repository's generated files current. They are not installed."""
