import pytest
import redis

from dropvote.demo import embedded
from dropvote.errors import UserError


def install(folder, banner):
    program = folder / "redis-server"
    program.write_text(f"#!/bin/sh\necho '{banner}'\n")
    program.chmod(0o755)
    return str(program)


def test_the_systems_redis_is_preferred(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    program = install(tmp_path, "Redis server v=6.2.0 sha=00000000:0")
    assert embedded.redis_program() == program


@pytest.mark.parametrize("banner", [None, "Redis server v=6.0.16 sha=00000000:0", "broken"])
def test_valkey_from_pypi_serves_where_the_system_has_no_recent_redis(
    banner, tmp_path, monkeypatch
):
    monkeypatch.setenv("PATH", str(tmp_path))
    if banner:
        install(tmp_path, banner)
    port = embedded.free_port()
    with embedded.start_redis(port, tmp_path), redis.Redis("127.0.0.1", port) as client:
        assert client.info()["server_name"] == "valkey"


def test_with_no_server_at_all_the_demo_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(embedded, "find_spec", lambda package: None)
    with pytest.raises(UserError, match="Install the package redis-server"):
        embedded.redis_program()
    with pytest.raises(UserError, match="--test-broker"):
        embedded.start_broker(embedded.free_port(), tmp_path)
