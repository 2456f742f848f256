"""Probes, replies and the flow's own segments: pure functions of bytes, and their sockets."""
