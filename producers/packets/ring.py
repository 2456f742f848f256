"""A ring in which the kernel leaves the headers of outgoing packets, read only when searched."""

import mmap
import struct
import time
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

from producers.packets import sockets

_SOL_PACKET, _RX_RING, _VERSION, _TPACKET_V2 = 263, 5, 10, 1
_SLOT = 256  # bytes: the kernel's own header, and enough for Geneve with options around IPv6
_HEADER = struct.Struct("=IIIHHIIHH8xI")  # struct tpacket2_hdr, and sockaddr_ll's interface
_FILLED, _TAGGED = 0x1, 0x10
_FREE = bytes(4)
_MACS = 12  # bytes, after which a VLAN tag goes

SLOTS = 32_768


class Frame(NamedTuple):
    time: float
    interface: int
    link_header: bytes  # with any VLAN tag, even one that the NIC was left to add
    packet: bytes  # the start of it, from its first IP header
    length: int  # of the whole packet
    found_at: int  # in `packet`


class Ring:
    """Keeps the last `slots / 2` frames or more, as long as `make_room` is called in time.

    Frames are numbered from the ring's opening. Raises OSError.
    """

    def __init__(self, interfaces: list[int], slots: int = SLOTS) -> None:
        self._slots = slots
        self._oldest = self._next = 0
        self.whole_since = time.time()  # it holds every frame since then
        self.overflowed = 0.0  # when frames were last lost for want of room
        with ExitStack() as stack:
            self._socket = stack.enter_context(sockets.open_frame_socket(hears=True))
            self.listen_on(interfaces)
            self._socket.setsockopt(_SOL_PACKET, _VERSION, _TPACKET_V2)
            size = slots * _SLOT
            layout = struct.pack("=4I", mmap.PAGESIZE, size // mmap.PAGESIZE, _SLOT, slots)
            self._socket.setsockopt(_SOL_PACKET, _RX_RING, layout)
            self._memory = stack.enter_context(mmap.mmap(self._socket.fileno(), size))
            self._resources = stack.pop_all()

    def listen_on(self, interfaces: list[int]) -> None:
        sockets.attach_filter(self._socket, sockets.leaving_by(interfaces), _SLOT)

    def make_room(self) -> int:
        """Free all but the newest half, and give how many frames are new."""
        free = range(self._next, self._oldest + self._slots)
        arrived = bisect_left(free, True, key=lambda number: not self._is_filled(number))
        self._next += arrived
        kept = max(self._oldest, self._next - self._slots // 2)
        if arrived == len(free):
            self.whole_since = self.overflowed = time.time()
        elif kept > self._oldest:
            self.whole_since = max(self.whole_since, self._time(kept))
        with memoryview(self._memory) as memory, memory.cast("I") as words:
            for start, end in self._spans(self._oldest, kept):
                statuses = memoryview(_FREE * ((end - start) // _SLOT)).cast("I")
                words[start // 4 : end // 4 : _SLOT // 4] = statuses
        self._oldest = kept
        return arrived

    def search(self, needle: bytes, newest_first: bool, since: float = 0) -> Iterator[Frame]:
        """Yield the frames that hold these bytes, of those there at the last `make_room`."""
        older = bisect_left(range(self._oldest, self._next), since, key=self._time)
        spans = self._spans(self._oldest + older, self._next)
        find = self._memory.rfind if newest_first else self._memory.find
        for start, end in reversed(spans) if newest_first else spans:
            while (found := find(needle, start, end)) >= 0:
                slot = found - found % _SLOT
                start, end = (start, slot) if newest_first else (slot + _SLOT, end)
                if frame := self._frame(slot, found + len(needle), len(needle)):
                    yield frame

    def close(self) -> None:
        self._resources.close()

    def _is_filled(self, number: int) -> bool:
        return bool(_HEADER.unpack_from(self._memory, number % self._slots * _SLOT)[0] & _FILLED)

    def _time(self, number: int) -> float:
        seconds, nanoseconds = _HEADER.unpack_from(self._memory, number % self._slots * _SLOT)[5:7]
        return float(seconds + nanoseconds / 1e9)

    def _spans(self, first: int, last: int) -> list[tuple[int, int]]:
        """Give the one or two ranges of bytes that hold these frames, oldest first."""
        size = self._slots * _SLOT
        start = first * _SLOT % size
        end = start + (last - first) * _SLOT
        return [(start, end)] if end <= size else [(start, size), (0, end - size)]

    def _frame(self, slot: int, match_end: int, match_length: int) -> Frame | None:
        data = self._memory[slot : slot + _SLOT]
        status, length, kept, mac, ip, seconds, nanoseconds, vlan, tag_type, interface = (
            _HEADER.unpack_from(data)
        )
        at = match_end - match_length - slot - ip
        # Past a short packet's end lie the bytes of the slot's last one.
        if not status & _FILLED or at < 0 or match_end - slot > mac + kept:
            return None
        link = data[mac:ip]
        if status & _TAGGED:
            link = link[:_MACS] + struct.pack("!HH", tag_type, vlan) + link[_MACS:]
        sent = seconds + nanoseconds / 1e9
        return Frame(sent, interface, link, data[ip : mac + kept], length - (ip - mac), at)
