"""The system calls that Python 3.11 does not wrap."""

import ctypes
import os

_libc = ctypes.CDLL(None, use_errno=True)

_CLONE_NEWNET = 0x40000000
_FSOPEN, _FSCONFIG, _FSMOUNT = 430, 431, 432  # the same on x86, Arm, POWER, s390 and RISC-V
_CLOEXEC, _CREATE = 1, 6


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def enter_network_namespace(fd: int) -> None:
    """Move the calling thread alone. Raises OSError."""
    _checked(_libc.setns(fd, _CLONE_NEWNET))


def mount_detached(filesystem: str) -> int:
    """Mount a file system on no directory, so that it goes with the descriptor. Raises OSError."""
    context = _checked(_libc.syscall(_FSOPEN, filesystem.encode(), _CLOEXEC))
    try:
        _checked(_libc.syscall(_FSCONFIG, context, _CREATE, None, None, 0))
        return _checked(_libc.syscall(_FSMOUNT, context, _CLOEXEC, 0))
    finally:
        os.close(context)
