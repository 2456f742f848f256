"""The open epochs: what is stored of them, and when each closes."""
