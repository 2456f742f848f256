"""LLDP: each device's report of its neighbours, and the cables that they add up to."""

from dropvote.topology.importers.lldp import eos, junos, lldpd
from dropvote.topology.importers.lldp.neighbours import add_reports
from dropvote.topology.importers.lldp.reports import Report

__all__ = ["Report", "add_reports", "read_report"]


def read_report(text: str, source: str) -> Report | None:
    """Read one device's neighbours, or give None if the file is not LLDP's. Raises UserError."""
    for vendor in (lldpd, eos, junos):
        if vendor.recognises(text):
            report: Report = vendor.read_report(text, source)
            return report
    return None
