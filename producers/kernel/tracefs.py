"""A private tracefs instance: a ring buffer of its own, which disturbs no other tracer."""

import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from producers.kernel.syscalls import mount_detached

EVENT = "events/tcp/tcp_retransmit_skb"
PREFIX = "dropvote-"

_USUAL_PLACES = (Path("/sys/kernel/tracing"), Path("/sys/kernel/debug/tracing"))
_SETTINGS = {
    "buffer_size_kb": "256",  # for each CPU: 3,000 retransmissions
    "buffer_percent": "0",  # wake the reader at the first event, not at half full
    "options/context-info": "0",  # no process name, which any user can choose, in a line
    "options/disable_on_free": "1",
}


@contextmanager
def mounted(root: Path | None = None) -> Iterator[Path]:
    """Find tracefs, or mount it where only this process sees it. Raises OSError."""
    root = root or next((p for p in _USUAL_PLACES if os.path.isdir(p / "instances")), None)
    if root is not None:
        yield root
        return
    fd = mount_detached("tracefs")
    try:
        yield Path(f"/proc/self/fd/{fd}")
    finally:
        os.close(fd)


def remove_abandoned(root: Path) -> None:
    """Remove the instances of dead agents.

    The kernel refuses to remove one whose pipe is open, which is a surer sign of life than a
    process ID: those are reused, and mean nothing in another PID namespace.
    """
    for instance in (root / "instances").glob(PREFIX + "*"):
        with suppress(OSError):
            instance.rmdir()


class Instance:
    """Records `tcp_retransmit_skb` from `start` until it is closed. Raises OSError."""

    def __init__(self, root: Path | None = None) -> None:
        with ExitStack() as stack:
            root = stack.enter_context(mounted(root))
            (root / EVENT).stat()
            remove_abandoned(root)
            self.path = root / "instances" / f"{PREFIX}{os.getpid()}-{secrets.token_hex(4)}"
            stack.callback(self._remove)
            self.pipe = self._create()
            stack.callback(os.close, self.pipe)
            for name, value in _SETTINGS.items():
                if (self.path / name).exists():  # older kernels lack some, and need none
                    (self.path / name).write_text(value)
            # Closing this file, as even SIGKILL does, stops the recording and frees the buffer.
            stack.callback(os.close, os.open(self.path / "free_buffer", os.O_WRONLY))
            self._resources = stack.pop_all()

    def start(self) -> None:
        (self.path / EVENT / "enable").write_text("1")

    def set_filter(self, expression: str) -> None:
        """Have the kernel record only what matches; everything, if it rejects the expression."""
        try:
            (self.path / EVENT / "filter").write_text(expression)
        except OSError:
            (self.path / EVENT / "filter").write_text("0")

    def close(self) -> None:
        self._resources.close()

    def _create(self) -> int:
        # Until its pipe is open, an agent that starts beside this one takes it for abandoned.
        for _ in range(50):
            self.path.mkdir()
            try:
                return os.open(self.path / "trace_pipe", os.O_RDONLY | os.O_NONBLOCK)
            except OSError as error:
                failure = error
                self._remove()
        raise failure

    def _remove(self) -> None:
        with suppress(OSError):
            self.path.rmdir()
