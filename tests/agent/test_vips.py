"""The static map, and the look-up against a real HTTP server on loopback."""

import asyncio
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from dropvote.errors import UserError
from dropvote.events import Flow
from producers.agent.watching.scope import Networks
from producers.agent.watching.vips import Vips, VipService, read_vip_map

FLOW = Flow("10.0.1.2", 40000, "10.9.0.1", 443)
MAP = "# web\n10.9.0.1:443 10.0.9.7:8443\n10.9.0.1 10.0.9.8\n[fd09::1]:80 fd00:0::7\n"
READ = {
    ("10.9.0.1", 443): ("10.0.9.7", 8443),
    ("10.9.0.1", None): ("10.0.9.8", None),
    ("fd09::1", 80): ("fd00::7", None),
}


@pytest.mark.parametrize(
    "saved",
    [
        MAP.encode(),
        MAP.replace("\n", "\r\n\r\n").encode("utf-16"),
        ("VIP;DIP\n" + MAP.replace(" ", ";")).encode("utf-8-sig"),
        ("VIP,Backend\n" + MAP).encode(),
    ],
)
def test_a_map_is_read_however_it_was_saved(tmp_path, saved):
    (tmp_path / "vips").write_bytes(saved)
    assert read_vip_map(tmp_path / "vips") == READ


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("10.9.0.2", "found 1 fields"),
        ("web.example 10.0.9.7", "not an IP address"),
        ("10.9.0.2:70000 10.0.9.7", "not a port"),
        ("10.9.0.2 fd00::7", "IPv4 and the other IPv6"),
        ("10.9.0.1 10.0.9.9", "a pool needs --vip-url"),
    ],
)
def test_a_bad_line_of_a_map_is_named(tmp_path, line, cause):
    (tmp_path / "vips").write_text(MAP + line)
    with pytest.raises(UserError, match=f"vips, line 5: .*{cause}"):
        read_vip_map(tmp_path / "vips")


def test_an_empty_map_is_refused(tmp_path):
    (tmp_path / "vips").write_text("vip,dip\n")
    with pytest.raises(UserError, match="names no VIP"):
        read_vip_map(tmp_path / "vips")


def test_an_entry_with_a_port_wins_and_one_without_keeps_the_flows():
    vips = Vips(Networks(), READ)
    assert asyncio.run(vips.resolve(FLOW))[2:] == ("10.0.9.7", 8443)
    assert asyncio.run(vips.resolve(FLOW._replace(dport=22)))[2:] == ("10.0.9.8", 22)


@pytest.fixture
def server():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            self.wfile.write(server.answer)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.url = [], f"http://127.0.0.1:{server.server_port}/dip?zone=a"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_an_answer_is_kept_for_a_minute(server):
    server.answer, now = b'HTTP/1.0 200 OK\r\n\r\n{"dst":"10.0.9.7"}', [0.0]
    service = VipService(server.url, 20, 10, lambda: now[0])
    for now[0], asked in ((0, 1), (59, 1), (61, 2)):
        assert asyncio.run(service.ask(FLOW)) == ("10.0.9.7", None)
        assert len(server.asked) == asked
    assert server.asked[0] == "/dip?zone=a&src=10.0.1.2&sport=40000&dst=10.9.0.1&dport=443"


@pytest.mark.parametrize(
    "answer",
    [
        b"",
        b"not HTTP",
        b"HTTP/1.0 404 Not Found\r\n\r\n",
        b"HTTP/1.0 302 Found\r\nLocation: /again\r\n\r\n",
        b"HTTP/1.0 200 OK\r\n\r\n<html>",
        b"HTTP/1.0 200 OK\r\n\r\n[]",
        b'HTTP/1.0 200 OK\r\n\r\n{"dst":"db.example"}',
        b'HTTP/1.0 200 OK\r\n\r\n{"dst":"fd00::7"}',
        b'HTTP/1.0 200 OK\r\n\r\n{"dst":"10.0.9.7","dport":true}',
    ],
)
def test_any_other_answer_is_a_failed_look_up_that_is_not_repeated_at_once(server, answer):
    server.answer = answer
    service = VipService(server.url, 20, 10, lambda: 0.0)
    assert [asyncio.run(service.ask(FLOW)) for _ in range(2)] == [None, None]
    assert len(server.asked) == 1


def test_a_storm_of_flows_does_not_become_a_storm_of_look_ups(server):
    server.answer = b"HTTP/1.0 404 Not Found\r\n\r\n"
    service = VipService(server.url, 20, 3, lambda: 0.0)
    for port in range(1, 100):
        assert asyncio.run(service.ask(FLOW._replace(sport=port))) is None
    assert len(server.asked) == 3
