"""Whether IPsec policies may encrypt what leaves, which no route shows."""

import struct
from contextlib import closing

from producers.kernel import netlink

_XFRM, _GET_POLICY_COUNTS, _COUNTS = 6, 0x25, 1
_OUTBOUND = struct.Struct("=4xI")  # of struct xfrmu_spdinfo


def has_outbound_policies() -> bool:
    """Ask in this thread's namespace. Without CAP_NET_ADMIN the answer is no."""
    try:
        # Opening the socket would load its module, and without that nobody has set a policy.
        with open("/proc/thread-self/net/netlink") as sockets:
            if not any(line.split()[1] == str(_XFRM) for line in sockets):
                return False
        with closing(netlink.Netlink(_XFRM)) as kernel:
            counts = netlink.attributes(kernel.get(_GET_POLICY_COUNTS, bytes(4)), 4)[_COUNTS]
        return bool(_OUTBOUND.unpack_from(counts)[0])
    except (OSError, KeyError, struct.error):
        return False
