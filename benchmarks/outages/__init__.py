"""Outages and ordinary life, simulated: `python -m benchmarks.outages PART`."""
