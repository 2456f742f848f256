"""A small fabric with one bad link and one full queue, as a sink would hear of it."""

from dropvote.topology import Cable, Device, Topology
from tests.support.sink import blame, ranking, verdict

EPOCHS = 4
ADDRESSES = {
    "web-1": "10.0.1.1",
    "web-2": "10.0.1.2",  # loses nothing
    "web-3": "10.0.1.3",  # has no agent
    "web-4": "10.0.1.4",  # its agent stops half way
    "db-1": "10.0.7.1",
    "db-2": "10.0.7.2",
    "nas-1": "10.0.8.1",
}
SWITCHES = {
    name: f"172.16.0.{n}" for n, name in enumerate(("tor1", "tor7", "tor8", "agg5", "agg6"))
}
BAD = {"from": "agg6", "to": "tor7"}
FULL = {"from": "tor8", "to": "nas-1"}
TITLE = "agg6 (swp7) -> tor7 (swp56)"

# Each finds the three flows an epoch that the bad link hit.
QUERIES = [
    "agg6",
    "tor7",
    "AGG6.dc1.example.com",
    "agg6 tor7",
    "tor7 agg6",
    "agg6->tor7",
    "agg6 → tor7",
    TITLE,
    f"Link {TITLE} is dropping packets",
    f"[FIRING:1] Link agg5 -> tor1 or {TITLE} or 3 more is dropping packets",
    "Switch agg6 is dropping packets on several ports",
    "web-1 db-1",
    "db-1 web-1",
    "web-1 -> db-1",
    "web-1 agg6",
    "web-1.dc1.example.com",
    "db-1.dc1.example.com.",
    "db-1:5432",
    "postgres",
    "web-1 postgres",
    ":5432",
    "5432",
    "web-1 5432",
    "web-1 -> postgres",
    "web-1 port 5432",
    "10.0.7.0/24",
    "10.0.0.0/21 :5432",
    "10.0.1.1 -> 10.0.7.1",
]


def rack_of(host):
    return "tor" + ADDRESSES[host].split(".")[2]


def topology():
    devices = [Device(name, "host", (address,)) for name, address in ADDRESSES.items()]
    devices += [Device(name, "switch", (address,)) for name, address in SWITCHES.items()]
    cables = [Cable(host, rack_of(host)) for host in ADDRESSES]
    cables += [
        Cable(f"agg{agg}", f"tor{tor}", f"swp{tor}", f"swp5{agg}")
        for agg in (5, 6)
        for tor in (1, 7, 8)
    ]
    return Topology(devices, cables)


def flow(number, start, sender, receiver, via, sport, dport, **fields):
    path = [sender, rack_of(sender), via, rack_of(receiver), receiver]
    ends = {"src": ADDRESSES[sender], "sport": sport, "dst": ADDRESSES[receiver], "dport": dport}
    times = {"epoch_start": start + 30 * number, "epoch_end": start + 30 * number + 30}
    return verdict(host=sender, path=path, flow=ends, **times, **fields)


def verdicts(number, start):
    def one(*route, **fields):
        return flow(number, start, *route, **fields)

    hit = {"link": BAD, "service": "postgres", "retransmissions": 40}
    harmless = {"link": {"from": "agg5", "to": "tor7"}, "noise": True}
    return [
        *(one("web-1", "db-1", "agg6", 40_000 + n, 5432, **hit) for n in range(3)),
        one("web-1", "db-2", "agg5", 41_000, 22, **harmless),
        one("nas-1", "db-2", "agg5", 42_000, 22, **harmless, reason="spurious"),
        one("db-1", "nas-1", "agg5", 43_000, 2049, link=FULL, reason="congestion", service="nfs"),
    ]


def site_ranking(number, start):
    figures = {"drop_rate_interval": [0.003, 0.005], "segments": 30_000, "lost_per_second": 4}
    figures["peer_segments"] = 28_000
    bad = blame("agg6", "tor7", 3, retransmissions=120, services={"postgres": 3}, **figures)
    congested = [blame(*FULL.values(), 1, drop_rate=0.02, reason="congestion")]
    fields = {"flows": 6, "background_drop_rate": 1e-6, "congested": congested}
    return ranking(number, bad | {"reason": "loss", "epochs": 3}, start=start, **fields)


def events(number, start):
    """The heartbeats, and web-2's samples."""
    ts = start + 30 * number + 29.9
    stopped = {"web-3", "web-4"} if number >= 2 else {"web-3"}
    beats = [{"type": "heartbeat", "host": host} for host in ADDRESSES if host not in stopped]
    ends = {"src": ADDRESSES["web-2"], "sport": 50_000, "dst": ADDRESSES["db-2"], "dport": 443}
    hops = [SWITCHES[name] for name in ("tor1", "agg5", "tor7")]
    sample = {"type": "sample", "host": "web-2", "flow": ends, "hops": hops, "segments": 48_000}
    return [{"v": 1, "ts": ts, **event} for event in (*beats, sample | {"weight": 1})]
