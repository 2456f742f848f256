"""Checks that the process may do what the agent needs, by trying it. Each raises UserError."""

import os
import socket
import sys

from dropvote import netns
from dropvote.errors import UserError

TRACEFS_REMEDY = "Run as root, after: mount -t tracefs tracefs /sys/kernel/tracing"
CONNTRACK_REMEDY = "Grant CAP_NET_ADMIN, or pass --no-conntrack if this host does no NAT."


def require_probing() -> None:
    if sys.platform != "linux":
        raise UserError("The agent runs on Linux only.")
    try:
        socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0).close()
    except OSError as error:
        raise UserError(
            f"Cannot open a packet socket for probes: {error.strerror}. "
            "Run as root, or grant CAP_NET_RAW."
        ) from None


def require_entering() -> None:
    own = os.open(netns.CURRENT, os.O_RDONLY)
    try:
        netns.enter(own)
    except OSError as error:
        raise UserError(
            f"Cannot enter containers' namespaces: {error.strerror}. "
            "Run as root, or grant CAP_SYS_ADMIN and CAP_SYS_PTRACE."
        ) from None
    finally:
        os.close(own)
