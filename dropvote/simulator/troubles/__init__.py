"""Outages and ordinary life: what each does to packets, where it falls, and how TCP takes it."""
