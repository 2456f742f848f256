"""A network namespace's TCP totals, from the `snmp` and `netstat` files of procfs."""

import os
from pathlib import Path
from typing import NamedTuple


def group_of(text: bytes, group: bytes) -> dict[bytes, bytes]:
    """Both files give each group as a line of names and then a line of values."""
    names, values = text[text.index(group) :].split(b"\n", 2)[:2]
    return dict(zip(names.split(), values.split(), strict=False))


def _counter(fd: int, group: bytes, name: bytes) -> int:
    return int(group_of(os.pread(fd, 32768, 0), group)[name])


class TcpCounts(NamedTuple):
    segments: int  # that carried data. A lost bare ACK is never sent again, so never seen
    unsent: int  # retransmissions that the host failed to send
    duplicate_rehashes: int  # of sockets that received the same data again and again


class TcpTotals:
    """The files are held open, which ties them to the namespace in which they were opened."""

    def __init__(self, directory: Path = Path("/proc/thread-self/net")) -> None:
        self._snmp = os.open(directory / "snmp", os.O_RDONLY)
        self._netstat = os.open(directory / "netstat", os.O_RDONLY)

    def retransmitted(self) -> int:
        return _counter(self._snmp, b"Tcp:", b"RetransSegs")

    def counts(self) -> TcpCounts:
        more = group_of(os.pread(self._netstat, 32768, 0), b"TcpExt:")
        return TcpCounts(
            int(more[b"TCPOrigDataSent"]) + self.retransmitted(),
            int(more[b"TCPRetransFail"]),
            int(more.get(b"TcpDuplicateDataRehash", 0)),
        )

    def close(self) -> None:
        os.close(self._snmp)
        os.close(self._netstat)
