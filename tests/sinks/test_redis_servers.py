"""Failovers, and the kinds of Redis that will not do, on real servers."""

import json
import select
import socket
import socketserver
import threading
from contextlib import ExitStack, suppress

import pytest
import redis

from dropvote.demo.embedded import free_port, start_server
from dropvote.errors import UserError
from dropvote.redis.store import Store
from producers.doctor.redis import check_redis
from tests.support import need_program, run_dropvote, wait_for
from tests.support.certificates import make_certificate
from tests.support.sink import Publisher, Sink, blame, ranking, verdict

PASSWORD = "hunter2"


@pytest.fixture
def start(tmp_path):
    """Start a server from lines of configuration, and give a client with its `port`."""
    with ExitStack() as stack:

        def server(*lines, program="redis-server", password=None):
            port = free_port()
            folder = tmp_path / str(port)
            folder.mkdir()
            lines += (f"port {port}", "bind 127.0.0.1", f'dir "{folder}"')
            lines += (f"requirepass {password}",) if password else ()
            (folder / "redis.conf").write_text("\n".join(lines))
            command = [need_program(program), str(folder / "redis.conf")]
            client = redis.Redis("127.0.0.1", port, password=password, protocol=2)
            client.port = port
            client.child = stack.enter_context(start_server("Redis", command, port, folder))
            return client

        yield server


def start_pair(start, password=None):
    common = ["repl-diskless-sync-delay 0", *[f"masterauth {password}"] * bool(password)]
    master = start(*common, password=password)
    replica = start(*common, f"replicaof 127.0.0.1 {master.port}", password=password)
    wait_for(lambda: replica.info("replication")["master_link_status"] == "up")
    return master, replica


def has_all(client, count):
    incidents = json.loads(client.get("dropvote:incidents") or "[]")
    epochs = [client.zcard(f"dropvote:{kind}:epochs") for kind in ("ranking", "flows")]
    return epochs == [count, count] and [incident["epochs"] for incident in incidents] == [count]


def publish(publisher, *numbers):
    publisher.send(*(ranking(n, blame()) for n in numbers), *map(verdict, numbers))


class Balancer(socketserver.BaseRequestHandler):
    """One address. As with a DNS name or a virtual IP, a move leaves open connections alone."""

    def handle(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.server.to)) as far:
            peers = {far: self.request, self.request: far}
            while data := (ready := select.select(list(peers), [], [])[0][0]).recv(65_536):
                peers[ready].sendall(data)


def test_after_a_failover_behind_one_address_the_sink_leaves_the_demoted_server(
    embedded_kafka, start, spawn
):
    master, replica = start_pair(start)
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Balancer) as balancer:
        balancer.daemon_threads, balancer.to = True, master.port
        threading.Thread(target=balancer.serve_forever, daemon=True).start()
        publisher = Publisher(embedded_kafka)
        sink = Sink(spawn, embedded_kafka, f"redis://127.0.0.1:{balancer.server_address[1]}")
        publish(publisher, 0, 1)
        wait_for(lambda: has_all(replica, 2))
        replica.replicaof("no", "one")
        master.replicaof("127.0.0.1", replica.port)
        balancer.to = replica.port
        publish(publisher, 2, 3)
        wait_for(lambda: has_all(replica, 4) and sink.get("/readyz"))
        balancer.shutdown()


def test_the_sink_follows_sentinel_to_the_new_master(embedded_kafka, start, spawn):
    master, replica = start_pair(start, PASSWORD)
    sentinel = start(
        f"sentinel monitor main 127.0.0.1 {master.port} 1",
        f"sentinel auth-pass main {PASSWORD}",
        "sentinel down-after-milliseconds main 1000",
        "sentinel failover-timeout main 5000",
        program="redis-sentinel",
        password="other-secret",
    )
    hosts = f"127.0.0.1:{free_port()},127.0.0.1:{sentinel.port}"  # the first is down
    url = f"redis+sentinel://:{PASSWORD}@{hosts}/main/0?sentinel_password=other-secret"
    publisher, sink = Publisher(embedded_kafka), Sink(spawn, embedded_kafka, url)
    publish(publisher, 0, 1)
    wait_for(lambda: has_all(replica, 2))
    wait_for(lambda: [r["master-link-status"] for r in sentinel.sentinel_slaves("main")] == ["ok"])
    master.child.kill()
    publish(publisher, 2, 3)
    wait_for(lambda: has_all(replica, 4) and sink.get("/readyz"))
    assert "agg1" in run_dropvote("top", env={"DROPVOTE_REDIS": url}).stdout
    assert PASSWORD not in sink.child.log
    assert "other-secret" not in sink.child.log

    assert check_redis(url)[0].status == "ok"
    assert "no sentinel names" in check_redis(url.replace("/main", "/typo"))[0].detail
    assert "refused the login" in check_redis(url.replace("other-", ""))[0].detail
    direct = check_redis(f"redis://:other-secret@127.0.0.1:{sentinel.port}")[0]
    assert (direct.status, "redis+sentinel://" in direct.remedy) == ("fail", True)


def test_sentinel_and_its_master_are_reached_over_tls(start, tmp_path):
    certificate, master_port, sentinel_port = (
        make_certificate(tmp_path, "redis"),
        free_port(),
        free_port(),
    )
    tls = [f"tls-cert-file {certificate}", f"tls-key-file {certificate.with_suffix('.key')}"]
    tls += [f"tls-ca-cert-file {certificate}", "tls-auth-clients no", "tls-replication yes"]
    start(*tls, f"tls-port {master_port}")
    watch = f"sentinel monitor main 127.0.0.1 {master_port} 1"
    start(*tls, f"tls-port {sentinel_port}", watch, program="redis-sentinel")
    url = f"rediss+sentinel://127.0.0.1:{sentinel_port}/main"
    assert check_redis(f"{url}?ssl_ca_certs={certificate}")[0].status == "ok"
    assert check_redis(url)[0].status == "fail"


@pytest.mark.parametrize(
    "rest", ["a:1", "a:1/", "/main", "a:x/main", "a,/main", "a/main/x", "a/main?typo=1", "x/y@a/m"]
)
def test_a_malformed_sentinel_url_is_refused(rest):
    with pytest.raises(UserError, match="is not a Redis URL"):
        Store(f"redis+sentinel://{rest}")


def test_a_cluster_node_is_refused_by_the_sink_the_readers_and_the_doctor(start):
    node = start("cluster-enabled yes", f"cluster-port {free_port()}")
    url = f"redis://127.0.0.1:{node.port}"
    sink = ("sink", "--broker", f"127.0.0.1:{free_port()}", "--listen", "127.0.0.1:0")
    for command in (sink, ("top",)):
        result = run_dropvote(*command, "--redis", url)
        assert (result.returncode, "Redis Cluster" in result.stderr) == (1, True)
    for finding, _ in map(check_redis, (url, f"{url}/1")):
        assert (finding.status, "Redis Cluster" in finding.detail) == ("fail", True)


def test_the_doctor_fails_a_replica_and_passes_a_user_who_may_not_ask_for_info(start):
    master, replica = start_pair(start)
    assert "read-only replica" in check_redis(f"redis://127.0.0.1:{replica.port}")[0].detail
    master.execute_command("ACL SETUSER sink on >secret ~dropvote:* +@all -@dangerous")
    assert check_redis(f"redis://sink:secret@127.0.0.1:{master.port}")[0].status == "ok"


def test_a_redis_that_evicts_is_warned_of_and_its_evictions_are_counted(
    embedded_kafka, start, spawn
):
    server = start("maxmemory 8mb", "maxmemory-policy volatile-lru")
    url = f"redis://127.0.0.1:{server.port}"
    finding, _ = check_redis(url)
    assert (finding.status, finding.remedy) == ("warn", "Set that to noeviction.")
    sink = Sink(spawn, embedded_kafka, url)
    assert "maxmemory-policy is volatile-lru" in sink.child.log
    for number in range(200):
        server.set(number, bytes(100_000), ex=600)
    wait_for(lambda: sink.value("dropvote_sink_redis_evicted_keys_total"))
