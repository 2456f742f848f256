"""Blame that lasts, with a start and an end. No I/O and no clock: epochs alone decide."""

from sinks.incidents.hysteresis import Policy
from sinks.incidents.incident import OPEN, Incident, in_order_of_repair
from sinks.incidents.tracker import Tracker

__all__ = ["OPEN", "Incident", "Policy", "Tracker", "in_order_of_repair"]
