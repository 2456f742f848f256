"""Ways to lose packets: nftables rules, one of which notes what it drops, and a full queue."""

import itertools
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import orjson

from dropvote.events import Flow
from dropvote.lab.namespace import Namespace
from dropvote.topology import Link

_SCALE = 1_000_000
_BURST, _QUEUE = 16_000, 64_000  # bytes, of a port whose rate is limited
_table_numbers = itertools.count()

# Acknowledgements and probes are dropped too, but only segments with data are noted.
_RULES = """
table netdev loss_{port} {{
    set v4 {{ type ipv4_addr . inet_service . ipv4_addr . inet_service; flags dynamic; counter; }}
    set v6 {{ type ipv6_addr . inet_service . ipv6_addr . inet_service; flags dynamic; counter; }}
    chain lose {{ }}
    chain arrive {{ type filter hook ingress device "{port}" priority 0; }}
}}
flush chain netdev loss_{port} lose
flush chain netdev loss_{port} arrive
table netdev loss_{port} {{
    chain lose {{
        meta length > 120 update @v4 {{ ip saddr . tcp sport . ip daddr . tcp dport }}
        meta length > 120 update @v6 {{ ip6 saddr . tcp sport . ip6 daddr . tcp dport }}
        drop
    }}
    chain arrive {{ {rule} }}
}}
"""


class LinkLoss(NamedTuple):
    link: Link
    rate: float


class Bottleneck(NamedTuple):
    link: Link
    megabits: float  # a second


def limit_rate(sender: Namespace, port: str, megabits: float) -> None:
    bucket = f"tbf rate {round(megabits * 1e6)}bit burst {_BURST} limit {_QUEUE}"
    sender.run(["tc", "qdisc", "replace", "dev", port, "root", *bucket.split()])


def set_loss(receiver: Namespace, port: str, rate: float) -> None:
    share = round(rate * _SCALE)
    rule = f"numgen random mod {_SCALE} <= {share - 1} goto lose;" if share else ""
    receiver.run(["nft", "-f", "-"], _RULES.format(port=port, rule=rule))


@contextmanager
def dropping(device: Namespace, hook: str, match: str = "", share: float = 1) -> Iterator[None]:
    """Drop a share of the IPv4 packets that match at a hook. Both are in nftables' words."""
    table = f"{'netdev' if hook.startswith('ingress') else 'ip'} drop{next(_table_numbers)}"
    chance = f"numgen random mod {_SCALE} < {round(share * _SCALE)}" if share < 1 else ""
    chain = f"type filter hook {hook} priority 0; {match} {chance} drop;"
    device.run(["nft", "-f", "-"], f"table {table} {{\nchain lose {{ {chain} }}\n}}\n")
    yield
    device.run(["nft", f"delete table {table}"])


def dropped_segments(receiver: Namespace, port: str) -> Counter[Flow]:
    """Count each flow's data segments that the port's rule has dropped."""
    listing = orjson.loads(receiver.run(["nft", "-j", "list", "table", "netdev", f"loss_{port}"]))
    return Counter(
        {
            Flow(*entry["elem"]["val"]["concat"]): entry["elem"]["counter"]["packets"]
            for item in listing["nftables"]
            for entry in item.get("set", {}).get("elem", [])
        }
    )
