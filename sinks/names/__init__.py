"""Kubernetes' names for the ends of flows, as they were at each flow's time."""
