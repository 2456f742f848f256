from collections import Counter
from ipaddress import ip_address, ip_network

import pytest

from dropvote.lab.clos import Clos, Shape
from tests.support import run_dropvote


def test_the_lab_is_a_three_tier_clos_of_two_pods():
    topology = Clos(Shape(), 200).topology()
    assert Counter(topology.tiers.values()) == {0: 16, 1: 4, 2: 4, 3: 2}
    assert len(set(topology.pods.values())) == 2


def test_the_trace_ranges_cover_the_hosts_and_no_address_is_shared():
    clos = Clos(Shape(pods=4, hosts=16), 249)
    topology = clos.topology()
    assert all(len(owners) == 1 for owners in topology.owners.values())
    for host in clos.hosts:
        for address in topology.devices[host].addresses:
            assert any(ip_address(address) in ip_network(cidr) for cidr in clos.cidrs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--loss", "agg1:tor3=1%"], 'agg1 has no link to "tor3". It has links to core1'),
        (["--loss", "agg9:tor1=1%"], 'no device "agg9"'),
        (["--loss", "agg1-tor2"], "such as agg1:tor2=1%"),
        (["--loss", "agg1:tor2=5"], "not a rate from 0 to 1"),
        (["--congest", "tor1:h9=5"], '--congest: tor1 has no link to "h9"'),
        (["--congest", "tor1:h1=nan"], "must be from 0.1 to 100000 Mbit/s"),
        (["--congest", "tor1:h1=5mbit"], "such as tor3:h9=20"),
        (["--leaf-spine", "--loss", "core1:agg1=1%"], 'no device "core1"'),
        (["--broker", "kafka.invalid:9092"], "only a broker on 127.0.0.1"),
    ],
)
def test_a_bad_option_is_refused_before_anything_is_built(tmp_path, options, message):
    done = run_dropvote("lab", *options, cwd=tmp_path)
    assert done.returncode != 0
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())
