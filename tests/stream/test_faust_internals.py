"""The private names of Faust and aiokafka: where they may be used, and that they have not moved."""

import ast
import hashlib
import importlib
import inspect
from pathlib import Path

import faust

import streams

STREAMS = Path(streams.__file__).parent

# What streams/faust_internals overrides, wraps or relies on, with a digest of its code. When one
# differs, read the library's change, adapt the package, run `make soak`, and put the new one here.
RELIED_ON = {
    "faust.app.base:App._on_partitions_revoked": "d5c895bb",
    "faust.app.base:App._on_partitions_assigned": "de932b79",
    "faust.app.base:App.on_rebalance_end": "b7ff69e1",
    "faust.app.base:App._on_agent_error": "bdd12f28",
    "faust.app.base:App._new_transport": "42db5313",
    "faust.app.base:App._create_directories": "a9f571c3",
    "faust.tables.base:Collection._changelog_topic_name": "f341fe97",
    "faust.tables.base:Collection.apply_changelog_batch": "b980a78d",
    "faust.tables.manager:TableManager.on_start": "365dd25f",
    "faust.tables.manager:TableManager._update_channels": "88e3941f",
    "faust.tables.recovery:Recovery": "a652ef02",
    "faust.transport.consumer:Consumer.perform_seek": "0e8c130f",
    "faust.transport.consumer:Consumer.verify_all_partitions_active": "4e0e46f5",
    "faust.transport.consumer:Consumer._is_changelog_tp": "88867d75",
    "faust.transport.consumer:ThreadDelegateConsumer": "a1b934b1",
    "faust.transport.drivers.aiokafka:Consumer._new_consumer_thread": "0870ec53",
    "faust.transport.drivers.aiokafka:AIOKafkaConsumerThread.on_start": "38b4e8bd",
    "faust.transport.drivers.aiokafka:AIOKafkaConsumerThread._create_consumer": "a4dc6ba0",
    "faust.transport.drivers.aiokafka:AIOKafkaConsumerThread._ensure_consumer": "ff4a4c69",
    "mode.services:Service.crash": "14980000",
    "aiokafka.client:AIOKafkaClient._get_conn": "68ce5d83",
    "aiokafka.consumer.consumer:AIOKafkaConsumer.start": "2f1ba704",
    "aiokafka.consumer.fetcher:Fetcher._fetch_requests_routine": "2a8ec593",
    "aiokafka.consumer.fetcher:Fetcher._proc_fetch_request": "59bf948f",
    "aiokafka.consumer.group_coordinator:GroupCoordinator._maybe_leave_group": "016cd88a",
    "aiokafka.consumer.subscription_state:SubscriptionState": "387f8a49",
    "aiokafka.consumer.subscription_state:TopicPartitionState": "2b83334a",
}


def digest(name):
    module, _, path = name.partition(":")
    found = importlib.import_module(module)
    for attribute in path.split("."):
        found = getattr(found, attribute)
    return hashlib.sha256(inspect.getsource(found).encode()).hexdigest()[:8]


def test_the_libraries_have_not_changed_under_the_stream():
    assert {name: digest(name) for name in RELIED_ON} == RELIED_ON


def private_names(tree):
    """Give the private attributes that a module uses, and the private methods that it defines."""
    used, defined = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            defined.add(node.name)
    public = {name for name in used | defined if not name.startswith("_") or name.endswith("__")}
    return used - public, defined - public


def test_no_other_module_uses_or_overrides_a_private_name():
    standard = {"_replace", "_fields", "_exit"}  # of named tuples, and of os
    paths = [path for path in STREAMS.rglob("*.py") if path.parent.name != "faust_internals"]
    _, inherited = private_names(ast.parse((STREAMS / "stages/stage.py").read_text()))
    for path in paths:
        used, defined = private_names(ast.parse(path.read_text()))
        own = defined | inherited if path.parent.name == "stages" else defined
        assert used - own - standard == set(), path
    _, defined = private_names(ast.parse((STREAMS / "app.py").read_text()))
    assert defined.isdisjoint(dir(faust.App("unused")))
