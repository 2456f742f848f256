"""What the sink keeps in Redis. docs/redis.md lists the keys."""
