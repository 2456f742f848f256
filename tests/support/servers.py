"""The real servers that tests and benchmarks run on loopback."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pytest
import redis
from confluent_kafka import KafkaException
from confluent_kafka import admin as acl

from dropvote.demo.embedded import free_port, start_broker, start_server
from dropvote.kafka.broker import connect
from dropvote.kafka.settings import KafkaSettings
from dropvote.lab.processes import Child
from tests.support import oidc, wait_for

POM = Path(__file__).parent / "kafka" / "pom.xml"
POLICY = POM.with_name("ManagedPolicy.java")
JAVA = ["java", "-Xmx1g", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Xshare:auto"]
JAVA += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
_LOGIN = "org.apache.kafka.common.security.plain.PlainLoginModule"
_OAUTH = "org.apache.kafka.common.security.oauthbearer.OAuthBearer"


def kafka_jars():
    """Give the folder of Apache Kafka's jars. Maven fills it once, or else the test skips."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dropvote"
    jars = cache / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
    jars.mkdir(parents=True, exist_ok=True)
    with (jars / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (jars / "complete").exists():
            goal = ["dependency:copy-dependencies", f"-DoutputDirectory={jars}"]
            command = ["mvn", "-q", "-B", "-f", POM, *goal]
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode:
                cause = (done.stdout + done.stderr).strip().partition("\n")[0][:300]
                pytest.skip(f"needs Apache Kafka, which Maven could not fetch: {cause}")
            (jars / "complete").touch()
    return jars


def _policy_classes():
    """Give the folder that holds ManagedPolicy, compiled. Java's runtime has the compiler."""
    classes = kafka_jars() / hashlib.sha256(POLICY.read_bytes()).hexdigest()[:12]
    with (classes.parent / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (classes / "ManagedPolicy.class").exists():
            javac = ["java", "-m", "jdk.compiler/com.sun.tools.javac.Main", "-proc:none"]
            jars = ":".join(map(str, classes.parent.glob("kafka-clients-*.jar")))
            subprocess.run([*javac, "-cp", jars, "-d", classes, POLICY], check=True)
    return classes


class SecureListener(NamedTuple):
    """SASL PLAIN over TLS."""

    address: str
    ca_file: str
    username: str = "dropvote"
    password: str = "correct-horse"

    @property
    def settings(self):
        return KafkaSettings(
            self.address, True, self.ca_file, None, None, "PLAIN", self.username, self.password
        )

    @property
    def environment(self):
        return {
            "DROPVOTE_BROKER": self.address,
            "DROPVOTE_TLS_CA": self.ca_file,
            "DROPVOTE_SASL_MECHANISM": "PLAIN",
            "DROPVOTE_SASL_USERNAME": self.username,
            "DROPVOTE_SASL_PASSWORD": self.password,
        }


class ApacheKafka:
    """A KRaft node, by default a cluster of its own. Its data lasts across `stop` and `start`."""

    def __init__(self, directory, node=1, controller_ports=None, host="127.0.0.1"):
        self.directory = Path(directory)
        self._java = [*JAVA, "-cp", f"{kafka_jars()}/*:{_policy_classes()}"]
        self.port, secure_port = free_port(), free_port()
        controllers = dict(enumerate(controller_ports or [free_port()], 1))
        self.address = f"{host}:{self.port}"
        self.oauth_address = f"127.0.0.1:{free_port()}"  # takes the tokens that `key_file` signed
        self.key_file, key_set = self._make_certificate(), self.directory / "keys.json"
        oidc.write_key_set(self.key_file, key_set)
        self.settings = KafkaSettings(self.address)
        self.secure = SecureListener(f"127.0.0.1:{secure_port}", str(self.directory / "ca.pem"))
        # The one user whom ACLs bind. It starts with no rights: see `allow`.
        self.limited = self.secure._replace(username="limited")
        self.nodes = [self]
        self.server = None
        self._java.append(f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={key_set.as_uri()}")
        self._properties = self.directory / "server.properties"
        listeners = f"PLAINTEXT://{self.address},SASL_SSL://{self.secure.address}"
        listeners += f",OAUTH://{self.oauth_address}"
        properties = {
            "process.roles": "broker,controller",
            "node.id": node,
            "controller.quorum.voters": ",".join(
                f"{n}@127.0.0.1:{port}" for n, port in controllers.items()
            ),
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listeners},CONTROLLER://127.0.0.1:{controllers[node]}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": (
                "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,OAUTH:SASL_SSL,CONTROLLER:PLAINTEXT"
            ),
            "log.dirs": self.directory / "data",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": len(controllers),
            "min.insync.replicas": min(2, len(controllers)),
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "broker.heartbeat.interval.ms": 500,
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self.key_file,
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": (
                f'{_LOGIN} required user_{self.secure.username}="{self.secure.password}" '
                f'user_{self.limited.username}="{self.limited.password}";'
            ),
            "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
            "listener.name.oauth.oauthbearer.sasl.jaas.config": f"{_OAUTH}LoginModule required;",
            "listener.name.oauth.oauthbearer.sasl.server.callback.handler.class": (
                f"{_OAUTH}ValidatorCallbackHandler"
            ),
            # With this set, a session ends when its token expires.
            "listener.name.oauth.oauthbearer.connections.max.reauth.ms": 3_600_000,
            "sasl.oauthbearer.jwks.endpoint.url": key_set.as_uri(),
            "sasl.oauthbearer.expected.audience": oidc.AUDIENCE,
            "sasl.oauthbearer.clock.skew.seconds": 0,
            "create.topic.policy.class.name": "ManagedPolicy",
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": f"User:ANONYMOUS;User:{self.secure.username}",
        }
        self._properties.write_text("".join(f"{k}={v}\n" for k, v in properties.items()))
        storage = ["kafka.tools.StorageTool", "format", "-t", "ZHJvcHZvdGUtdGVzdGluZw"]
        subprocess.run([*self._java, *storage, "-c", self._properties], check=True, **_QUIET)

    def _make_certificate(self):
        keystore, certificate = self.directory / "keystore.pem", self.directory / "ca.pem"
        request = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=127.0.0.1".split()  # noqa: SIM905
        request += ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", keystore]
        subprocess.run([*request, "-out", certificate], check=True, **_QUIET)
        keystore.write_text(keystore.read_text() + certificate.read_text())
        return keystore

    def launch(self):
        command = [*self._java, "kafka.Kafka", str(self._properties)]
        self.server = Child("Apache Kafka", command, self.directory / "kafka.log")

    def start(self):
        if self.server is None:
            self.launch()
            admin = connect(self.settings, timeout=120)
            self.server.wait_until(lambda: bool(admin.list_topics(timeout=10).brokers))
        return self

    def stop(self):
        if self.server is not None:
            self.server.stop(timeout=30)
            self.server = None

    def kill(self):
        if self.server is not None:
            self.server.kill()
            self.server = None

    def _acl(self, kind, operation, name, resource):
        user, allow = f"User:{self.limited.username}", acl.AclPermissionType.ALLOW
        pattern = "PREFIXED" if name and name.endswith("*") else "LITERAL" if name else "ANY"
        return kind(resource, name and name.rstrip("*"), pattern, user, "*", operation, allow)

    def allow(self, operation, *names, resource="topic"):
        """Give `limited` a right, as in allow("Read", "dropvote.paths"). NAME* is a prefix."""
        admin = connect(self.settings)
        bindings = [self._acl(acl.AclBinding, operation, name, resource) for name in names]
        for creation in admin.create_acls(bindings).values():
            creation.result()

    def revoke(self, operation="any", name=None, resource="any"):
        """Take back what `allow` gave, or with no arguments all of it."""
        admin = connect(self.settings)
        matching = self._acl(acl.AclBindingFilter, operation, name, resource)
        admin.delete_acls([matching])[matching].result()

    def empty(self):
        """Delete every topic, group and ACL, waiting out the sessions of killed members."""
        self.revoke()
        admin = connect(self.settings)
        deadline = time.monotonic() + 90
        while True:
            topics = [t for t in admin.list_topics(timeout=10).topics if not t.startswith("__")]
            groups = [group.group_id for group in admin.list_consumer_groups().result().valid]
            if not topics and not groups:
                return
            assert time.monotonic() < deadline, f"cannot delete {topics + groups}"
            deletions = list(admin.delete_topics(topics).values()) if topics else []
            deletions += admin.delete_consumer_groups(groups).values() if groups else []
            for deletion in deletions:
                assert isinstance(deletion.exception(), KafkaException | None)
            time.sleep(0.2)


class KafkaCluster:
    """Three nodes, each a broker and a controller, with Kafka's own times for a failover."""

    def __init__(self, directory):
        ports, self.nodes = [free_port() for _ in range(3)], []
        for node in (1, 2, 3):
            (Path(directory) / f"node-{node}").mkdir()
            self.nodes.append(ApacheKafka(Path(directory) / f"node-{node}", node, ports))
        self.address = ",".join(node.address for node in self.nodes)
        self.settings = KafkaSettings(self.address)

    def start(self):
        """Launch the nodes that are down, and wait until every replica is in sync."""
        for node in self.nodes:
            if node.server is None:
                node.launch()
        admin = connect(self.settings, timeout=180)

        def whole():
            with suppress(KafkaException):
                cluster = admin.list_topics(timeout=10)
                partitions = [p for t in cluster.topics.values() for p in t.partitions.values()]
                return len(cluster.brokers) == 3 and all(len(p.isrs) == 3 for p in partitions)

        wait_for(whole, 180, "three brokers in sync", interval=0.5)
        return self

    def leader_of(self, topic):
        partition = connect(self.settings).list_topics(timeout=10).topics[topic].partitions[0]
        return self.nodes[partition.leader - 1]

    def stop(self):
        for node in self.nodes:
            node.kill()


_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


class EmbeddedKafka:
    """Tansu, as the demo runs it."""

    def __init__(self, directory):
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.settings = KafkaSettings(self.address)
        self.server = start_broker(self.port, Path(directory))

    def stop(self):
        self.server.stop()


class RedisServer:
    """The system's redis-server. Its data lasts across `stop` and `start`."""

    def __init__(self, directory):
        self.directory, self.port = Path(directory), free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.client = redis.Redis.from_url(self.url)
        self.server = None

    def start(self):
        if self.server is None:
            command = [shutil.which("redis-server"), "--bind", "127.0.0.1", "--save", ""]
            command += ["--port", str(self.port), "--dir", str(self.directory)]
            command += ["--appendonly", "yes"]
            self.server = start_server("Redis", command, self.port, self.directory)
            self.server.wait_for_log("Ready to accept connections")
        return self

    def stop(self):
        if self.server is not None:
            self.server.stop()
            self.server = None
