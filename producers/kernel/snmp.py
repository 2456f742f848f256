"""A network namespace's TCP totals, from the `snmp` and `netstat` files of procfs."""

import os
from pathlib import Path


def group_of(text: bytes, group: bytes) -> dict[bytes, bytes]:
    """Both files give each group as a line of names and then a line of values."""
    names, values = text[text.index(group) :].split(b"\n", 2)[:2]
    return dict(zip(names.split(), values.split(), strict=False))


def _counter(fd: int, group: bytes, name: bytes) -> int:
    return int(group_of(os.pread(fd, 32768, 0), group)[name])


class TcpTotals:
    """The files are held open, which ties them to the namespace in which they were opened."""

    def __init__(self, directory: Path = Path("/proc/thread-self/net")) -> None:
        self._snmp = os.open(directory / "snmp", os.O_RDONLY)
        self._netstat = os.open(directory / "netstat", os.O_RDONLY)

    def retransmitted(self) -> int:
        return _counter(self._snmp, b"Tcp:", b"RetransSegs")

    def segments(self) -> int:
        """Count those that carried data. A lost bare ACK is never sent again, so never seen."""
        return _counter(self._netstat, b"TcpExt:", b"TCPOrigDataSent") + self.retransmitted()

    def close(self) -> None:
        os.close(self._snmp)
        os.close(self._netstat)
