"""The HTTP server that the sink and the stream share."""

import base64
import http.client
import re
import socket
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing
from itertools import count, islice
from types import SimpleNamespace

import bcrypt
import pytest

from dropvote.endpoints import Endpoint
from dropvote.errors import UserError
from dropvote.web import json_response
from dropvote.web.config import RELOAD_INTERVAL, WatchedWebConfig, load_web_config
from dropvote.web.server import SEARCHES_AT_ONCE, SEARCHES_WAITING, Server
from tests.support import wait_for
from tests.support.certificates import make_certificate

TLS = "tls_server_config:\n  cert_file: server.crt\n  key_file: server.key\n"


def users(**passwords):
    hashes = {
        u: bcrypt.hashpw(p.encode(), bcrypt.gensalt(4)).decode() for u, p in passwords.items()
    }
    # htpasswd writes $2y$.
    lines = [f"  {user}: {hashed.replace('$2b$', '$2y$')}\n" for user, hashed in hashes.items()]
    return "basic_auth_users:\n" + "".join(lines)


def echo(path, parameters):
    return json_response([path, parameters])


@pytest.fixture
def serve(tmp_path):
    with ExitStack() as stack:

        def start(config=None, application=echo):
            if config:
                (tmp_path / "web.yml").write_text(config)
            server = Server(Endpoint("127.0.0.1", 0), config and str(tmp_path / "web.yml"))
            stack.enter_context(server).start(application, ["/search"])
            return server

        yield start


def ask(server, path, method="GET", login=None, tls=None):
    if tls:
        connection = http.client.HTTPSConnection(*server.endpoint, context=tls, timeout=60)
    else:
        connection = http.client.HTTPConnection(*server.endpoint, timeout=60)
    headers = {"Authorization": b"Basic " + base64.b64encode(login.encode())} if login else {}
    with closing(connection):
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        answer.text = answer.read().decode()
    return answer


def test_it_decodes_a_request_and_only_reads(serve):
    server = serve()
    assert ask(server, "/a%20b?q=x-%3Ey&empty=").text == '["/a b",{"q":"x->y"}]\n'
    assert ask(server, "/", "HEAD").text == ""
    assert ask(server, "/", "POST").status == 405


def test_a_failing_application_is_logged_and_the_server_goes_on(serve, caplog):
    server = serve(application=lambda _, parameters: json_response(parameters["q"]))
    assert [ask(server, path).status for path in ("/", "/?q=1")] == [500, 200]
    assert "KeyError" in caplog.text


def test_200_searches_hold_up_nothing_else_and_most_are_turned_away(serve):
    release, begun = threading.Event(), []

    def application(path, parameters):
        if path == "/search":
            begun.append(path)
            release.wait(120)
        return echo(path, parameters)

    server, admitted = serve(application=application), SEARCHES_AT_ONCE + SEARCHES_WAITING
    with ThreadPoolExecutor(200) as clients:
        try:
            searches = [clients.submit(ask, server, "/search") for _ in range(200)]
            for refused in islice(as_completed(searches), 200 - admitted):
                assert (refused.result().status, refused.result().headers["Retry-After"]) == (
                    503,
                    "1",
                )
            assert [ask(server, path).status for path in ("/metrics", "/readyz", "/")] == [200] * 3
            wait_for(lambda: len(begun) == SEARCHES_AT_ONCE)
        finally:
            release.set()
    assert sum(search.result().status == 200 for search in searches) == admitted
    assert ask(server, "/search").status == 200


def test_all_but_the_probes_need_the_login_and_a_removed_user_is_out(serve, tmp_path, monkeypatch):
    monkeypatch.setattr("dropvote.web.config.RELOAD_INTERVAL", 0)
    server = serve(users(alice="pässword:1", bob="other"))
    for login in (None, "alice:wrong", "alice:other", "carol:pässword:1", "alice:" + "x" * 100):
        refused = ask(server, "/metrics", login=login)
        assert (refused.status, refused.headers["WWW-Authenticate"][:5]) == (401, "Basic")
    assert ask(server, "/metrics", login="alice:pässword:1").status == 200
    assert ask(server, "/healthz").status == ask(server, "/readyz").status == 200
    (tmp_path / "web.yml").write_text(users(bob="other"))
    assert ask(server, "/metrics", login="alice:pässword:1").status == 401
    assert ask(server, "/metrics", login="bob:other").status == 200


def test_the_sink_and_the_stream_take_the_config(embedded_kafka, redis_server, spawn, tmp_path):
    tls = ssl.create_default_context(cafile=make_certificate(tmp_path, "server"))
    (tmp_path / "web.yml").write_text(TLS + users(alice="secret"))
    common = ("--broker", embedded_kafka.address, "--web-config", tmp_path / "web.yml")
    of_sink = ("--redis", redis_server.url, "--external-url", "https://noc.example/dropvote/")
    for command, shown in (
        (("sink", *of_sink), 'dropvote_sink_info{url="https://noc.example/dropvote"}'),
        (("stream",), "dropvote_stream_ready"),
    ):
        child = spawn(*command, *common, "--listen", "127.0.0.1:0")
        child.wait_for_log("is ready")
        port = int(re.search(r"https://127.0.0.1:(\d+)/", child.log)[1])
        server = SimpleNamespace(endpoint=("127.0.0.1", port))
        assert ask(server, "/healthz").status == 200  # as the manifests probe it
        assert ask(server, "/metrics", tls=tls).status == 401
        assert shown in ask(server, "/metrics", login="alice:secret", tls=tls).text


def test_tls_takes_up_a_renewed_certificate(serve, tmp_path, monkeypatch):
    monkeypatch.setattr("dropvote.web.config.RELOAD_INTERVAL", 0)
    old = ssl.create_default_context(cafile=make_certificate(tmp_path, "server"))
    server = serve(TLS)
    assert (server.scheme, ask(server, "/", tls=old).status) == ("https", 200)
    new = ssl.create_default_context(cafile=make_certificate(tmp_path, "server"))
    assert ask(server, "/", tls=new).status == 200


def test_with_tls_on_plain_http_gets_the_status_of_a_probe_and_nothing_else(serve, tmp_path):
    make_certificate(tmp_path, "server")
    policy = "  client_auth_type: RequireAndVerifyClientCert\n  client_ca_file: server.crt\n"
    statuses = {"/healthz": 200, "/readyz": 503}
    server = serve(TLS + policy, lambda path, _: json_response("secret", statuses.get(path, 200)))
    with socket.create_connection(server.endpoint):  # a client that says nothing holds up no other
        answers = {path: ask(server, path) for path in (*statuses, "/", "/metrics")}
    found = {path: answer.status for path, answer in answers.items()}
    assert found == statuses | {"/": 400, "/metrics": 400}
    assert not any("secret" in answer.text for answer in answers.values())


def test_a_client_certificate_can_be_required(serve, tmp_path):
    tls = ssl.create_default_context(cafile=make_certificate(tmp_path, "server"))
    client = make_certificate(tmp_path, "client")
    policy = "  client_auth_type: RequireAndVerifyClientCert\n  client_ca_file: client.crt\n"
    server = serve(TLS + policy)
    with pytest.raises(OSError):
        ask(server, "/", tls=tls)
    tls.load_cert_chain(client, client.with_suffix(".key"))
    assert ask(server, "/", tls=tls).status == 200


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "sets neither"),
        ("- a", "keys with values"),
        ("basic_auth_users:\n  alice: hunter2", "not a bcrypt hash"),
        ("basic_auth_user:\n  alice: x", '"basic_auth_user" is not supported'),
        (TLS + "  client_allowed_sans: [a]", '"client_allowed_sans" is not supported'),
        (TLS + "  client_ca_file: server.crt", "needs client_auth_type"),
        (TLS + "  min_version: TLS10", "one of TLS12, TLS13"),
        (TLS.replace("server.key", "gone.key"), "gone.key, which is not a file"),
        (TLS.replace("server.key", "server.crt"), "belong together"),
    ],
)
def test_a_config_that_would_not_protect_as_it_says_is_refused(text, cause, tmp_path):
    make_certificate(tmp_path, "server")
    (tmp_path / "web.yml").write_text(text)
    with pytest.raises(UserError, match=f"web.yml: .*{cause}") as error:
        load_web_config(str(tmp_path / "web.yml"))
    assert "hunter2" not in str(error.value)


def test_a_config_that_breaks_later_leaves_the_old_one_in_force(tmp_path, caplog):
    file = tmp_path / "web.yml"
    make_certificate(tmp_path, "server")
    file.write_text(users(alice="a"))
    watched = WatchedWebConfig(str(file), count(0, RELOAD_INTERVAL).__next__)
    for text in ("", "", TLS):
        file.write_text(text)
        assert list(watched.current().users) == ["alice"]
    file.unlink()
    assert list(watched.current().users) == ["alice"]
    assert caplog.text.count("Keeping the previous") == 3
