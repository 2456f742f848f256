"""Blame that lasts, with a start and an end. No I/O and no clock: epochs alone decide."""

from sinks.incidents.incident import CRITICAL, OPEN, Incident, in_order_of_repair
from sinks.incidents.maintenance import Window
from sinks.incidents.policy import Policy
from sinks.incidents.tracker import Tracker

__all__ = ["CRITICAL", "OPEN", "Incident", "Policy", "Tracker", "Window", "in_order_of_repair"]
