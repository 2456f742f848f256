"""Scoring the analysis against the simulator's truth."""
