"""Tables with a cable in each row: NetBox's, AVD's, sonic-mgmt's, SuzieQ's or a spreadsheet."""

from dropvote.topology.importers.cable_lists.joining import add_tables
from dropvote.topology.importers.cable_lists.rows import Table, read_records, read_table
from dropvote.topology.importers.cable_lists.titles import recognises

__all__ = ["Table", "add_tables", "read_records", "read_table", "recognises"]
