"""Files that are too large, or that stand for too much."""

import gzip
import os

import pytest
import yaml

from dropvote import limits
from dropvote.errors import UserError
from dropvote.eventfiles import read_events
from dropvote.textfiles import read_text
from dropvote.topology.documents import parse_document

HEARTBEAT = b'{"v":1,"type":"heartbeat","ts":30.5,"host":"h"}\n'


def events(path):
    return list(read_events([path], lambda problem: None))


def test_a_file_past_the_limit_is_refused_unread(load, write):
    os.truncate(big := write("big.csv", ""), limits.MAX_FILE_BYTES + 1)
    with pytest.raises(UserError, match=r"big\.csv: its size is past the limit of 256 MiB"):
        load(big)


def test_the_limit_on_size_holds_after_gzip(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1 << 20)
    assert len(read_text(write("a.gz", gzip.compress(b"x" * (1 << 20))))) == 1 << 20
    with pytest.raises(UserError, match="past the limit of 1 MiB"):
        read_text(write("a.gz", gzip.compress(b"x" * (1 << 20) + b"x")))


@pytest.mark.parametrize("read", [read_text, events])
def test_gzip_may_not_expand_without_end(write, read):
    mebibyte = gzip.compress((b"x" * 8191 + b"\n") * 128)
    read(write("a.gz", mebibyte * 32))
    with pytest.raises(
        UserError, match=r"a\.gz: its gzip data expands past the limit of 100 times"
    ):
        read(write("a.gz", mebibyte * 3000))


def test_a_long_line_among_events_costs_only_itself_up_to_a_limit(write):
    line = b"x" * (limits.MAX_LINE_LENGTH - 1) + b"\n"
    assert len(events(write("e", HEARTBEAT + line + HEARTBEAT))) == 2
    with pytest.raises(UserError, match="e, line 2: it is longer than the limit of 16 MiB"):
        events(write("e", HEARTBEAT + b"x" + line))


def test_a_file_that_goes_on_with_no_event_is_refused(write):
    blank = b"\n" * limits.MAX_LINES_WITHOUT_EVENT
    assert len(events(write("e", blank + HEARTBEAT + blank))) == 1
    with pytest.raises(UserError, match="100,000 lines in a row with no event"):
        events(write("e", blank + b"x\n"))


def doubling(first, then):
    lines = [f"a0: &a0 {first}"]
    lines += [f"a{n + 1}: &a{n + 1} " + then.replace("A", f"*a{n}") for n in range(40)]
    return "\n".join([*lines, "devices: [{addresses: *a40}]"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (doubling("[x]", "[A, A]"), 'line 42: .*aliases, as in "addresses", expand past the limit'),
        (doubling("{k: x}", "{<<: [A, A], a: A, b: A}"), "expand past the limit of 10,000,000"),
        (doubling("[x]", "[[[A]]]"), "nests deeper than the limit of 100"),
        ("a: " + "[" * 101, "nests deeper than the limit of 100"),
        ("a: " + "[" * 100_000, "nest"),
        ("a: b\n" * (limits.MAX_YAML_BYTES // 5 + 1), "the limit on YAML is 64 MiB"),
    ],
    ids=["aliases", "merges", "deep aliases", "deep", "very deep", "large"],
)
def test_yaml_that_stands_for_too_much_is_refused(text, message):
    with pytest.raises(UserError, match=message):
        parse_document(text, "t.yaml")


def test_anchors_and_merges_read_as_pyyaml_reads_them():
    text = """
        base: &base {kind: ceos, image: a, ports: &ports [x, "<<", ~, "null"]}
        other: &other {kind: linux, group: g}
        nodes:
          one: {image: b, <<: *base}
          two: {<<: [*other, *base], ports: *ports, note: !!str null}
          three:
    """
    assert parse_document(text, "t.yaml") == yaml.safe_load(text)


def test_one_line_may_not_make_cables_without_end(load, write):
    group = "{" + " ".join(f"n{n}" for n in range(2300)) + "}"
    with pytest.raises(UserError, match="more cables than the limit of 5,000,000"):
        load(write("g.dot", f"graph {{ {group} -- {group} }}"))
