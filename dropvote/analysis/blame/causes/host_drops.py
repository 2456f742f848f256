"""A host's own queues, firewall or stack drop what its cable delivered, and its counters say so."""

from collections.abc import Iterator

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.causes import explains
from dropvote.analysis.blame.losses.symptoms import Losses
from dropvote.analysis.blame.search import Claim
from dropvote.faults import Kind, Subject


@explains(Losses)
def counted_by_the_host(losses: Losses) -> Iterator[Claim]:
    """Its counters must account for most of the loss. Damaged frames are its cable's doing."""
    seen, fabric = losses.epoch.seen, losses.epoch.routes.fabric
    found: dict[str, list[int]] = {}
    shares: dict[str, float] = {}
    for place in (place for place in losses.places if not losses.suspects[place].congested):
        finding = losses.finding(place)
        assert finding.fault
        lost, rate = seen.lost[finding.flows].sum(), finding.fault.drop_rate or 0.0
        for source, target in (link for s in finding.fault.subjects for link in s.links):
            for host, column in ((target, "dropped_in"), (source, "dropped_out")):
                if host not in fabric.hosts or (row := seen.host_rows[fabric.hosts[host]]) < 0:
                    continue
                dropped = getattr(seen.hosts_heard, column)[row]
                packets = (seen.hosts_heard.received if host == target else seen.sent)[row]
                damaged = np.nan_to_num(seen.hosts_heard.nic_errors[row]) * (host == target)
                # Offloads make one packet of many segments, so either count may be the smaller.
                enough = dropped >= c.OWN_DROPS * min(lost, rate * packets)
                if enough and dropped > damaged:
                    found.setdefault(host, []).append(place)
                    shares[host] = float(dropped)
    for host, places in found.items():
        finding = losses.finding(places[0])
        finding.flows = np.unique(np.concatenate([losses.suspects[p].flows for p in places]))
        why = (
            f"Its own counters show {shares[host]:,.0f} packets dropped, which is what flows lost."
        )
        finding.amend(cause="host_drops", subject=Subject(Kind.HOST, host), candidates=(), why=why)
        yield losses.claim(sorted(set(places)), finding, odds=2 * c.CLEAR_SIGN)
