"""Partial loss: where more segments are lost than the background explains."""
