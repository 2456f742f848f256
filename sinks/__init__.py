"""Where rankings end up: Redis, Prometheus, the read API and its page."""
