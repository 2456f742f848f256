"""Faults that last, with a start and an end. There is no I/O and no clock: epochs alone decide.

Give a `Tracker` each ranking, and it gives back the incidents that changed.
"""

from dropvote.incidents.incident import CRITICAL, OPEN, RESOLVED, Incident, in_order_of_repair
from dropvote.incidents.maintenance import Window
from dropvote.incidents.policy import Policy
from dropvote.incidents.reading import faults_in, suspected_in
from dropvote.incidents.tracker import Tracker

__all__ = [
    "CRITICAL",
    "OPEN",
    "RESOLVED",
    "Incident",
    "Policy",
    "Tracker",
    "Window",
    "faults_in",
    "in_order_of_repair",
    "suspected_in",
]
