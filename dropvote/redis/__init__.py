"""The way to Redis, for the sink, the commands that read its results, and `doctor`."""
