"""Outages and ordinary events, played on real TCP, with what dropvote should say of each."""
