"""The history's files: what goes in comes out, once, whatever happens to the writer."""

import os
import time
from itertools import count
from pathlib import Path

import duckdb
import pytest

from dropvote.errors import UserError
from sinks.history.folder import Folder
from sinks.history.reader import History
from sinks.history.tables import FAULTS, VERDICTS
from sinks.history.writer import Limits, Writer
from sinks.records import DAY
from tests.support.history import LIMITS, batch_of, stored_verdicts, write_history
from tests.support.sink import START, blame, ranking, verdict

ODD = verdict(
    1,
    host="h\0'\"é*",
    src="2001:db8::1",
    path=["H2.example", None, "h9"],
    link=None,
    candidates=[{"from": "a", "to": "b"}, {"from": "b", "to": "c"}],
    cause="mtu",
    subject={"kind": "switch", "name": "b"},
    stalled=False,
    reverse=True,
    src_name={"namespace": "shop", "workload": "w", "pod": "w-1", "uncertain": True},
    dst_name={"namespace": "shop", "services": ["orders"]},
    from_a_later_release={"x": [1.5, None]},
)


def in_order(verdicts):
    return sorted(verdicts, key=lambda v: (v["epoch_start"], v["flow"]["sport"]))


def test_verdicts_come_back_whole_and_other_tools_can_read_them(tmp_path):
    given = [verdict(0), ODD, verdict(40, path=None, noise=True)]
    assert in_order(stored_verdicts(write_history(tmp_path / "a*[b]'s=1", given))) == given
    write_history(tmp_path / "plain", given)
    files = f"'{tmp_path}/plain/verdicts/*.parquet'"
    with duckdb.connect() as other:
        assert other.sql(f"SELECT count(*) FROM {files} WHERE link_to = 'tor2'").fetchall() == [
            (2,)
        ]
        marks = other.sql(f"SELECT DISTINCT key, value FROM parquet_kv_metadata({files})")
        assert marks.fetchall() == [(b"dropvote_format", b"1")]


def test_an_epoch_published_again_replaces_its_verdicts_and_its_faults(tmp_path):
    write_history(tmp_path, [verdict(0), verdict(1), ranking(0, blame()), ranking(1, blame())])
    history = write_history(tmp_path, [verdict(0, noise=True), ranking(0)])
    assert in_order(stored_verdicts(history)) == [verdict(0, noise=True), verdict(1)]
    with history.reading() as reading:
        faults = reading.select(FAULTS, 0, START + DAY, "FROM read_parquet($files)")
        assert [(f["epoch_start"], f["place"]) for f in faults] == [(START + 30, "agg1 -> tor2")]
        assert reading.counts(0, START + DAY) == {START: 1, START + 30: 1}


def test_a_verdict_that_is_read_again_without_its_names_keeps_them(tmp_path):
    write_history(tmp_path, [ODD])
    again = {name: value for name, value in ODD.items() if name != "src_name"}
    assert stored_verdicts(write_history(tmp_path, [again])) == [ODD]


class Killed(BaseException):
    pass


def test_a_kill_between_any_two_files_loses_nothing_and_doubles_nothing(tmp_path, monkeypatch):
    earlier, later = [verdict(0), verdict(1)], [verdict(1, sport=2), verdict(25, host="h7")]
    rename, survived = Path.replace, False
    for allowed in count():
        history = write_history(tmp_path / str(allowed), earlier)
        writer, renames = Writer(history.folder, None, LIMITS), iter(range(allowed))

        def dying(draft, file, renames=renames):
            if next(renames, None) is None:
                raise Killed
            return rename(draft, file)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", dying)
            try:
                writer.write(batch_of(later), {"verdicts/0": "9:9"})
                survived = True
            except Killed:
                assert writer.positions() == {}
        found = stored_verdicts(history)
        with history.reading() as reading:
            assert sum(reading.counts(0, START + DAY).values()) <= len(found)
            assert {v["host"] for v in found} <= reading.labels(0, START + DAY, ["device"])
        assert all(each in found for each in earlier)
        writer.write(batch_of(later), {"verdicts/0": "9:9"})
        assert in_order(stored_verdicts(history)) == in_order(earlier + later)
        if survived:
            break
    assert allowed >= 5


def test_verdicts_go_first_at_the_size_limit_and_all_goes_at_the_retention(tmp_path):
    results = [each for n in (0, 20, 40, 60) for each in (verdict(n), ranking(n, blame()))]
    history = write_history(tmp_path, results)
    (note := tmp_path / "verdicts/notes.parquet").write_text("not ours")
    whole = Writer(history.folder, None, LIMITS).trim()
    assert len(stored_verdicts(history)) == 4  # the epochs are old, but were stored just now
    assert Writer(history.folder, None, Limits(30 * DAY, whole - 1)).trim() < whole
    assert history.reach() == {"verdicts_since": START + 600, "faults_since": START}
    with history.reading() as reading:
        assert min(reading.counts(0, START + DAY)) == START + 600
    for file in tmp_path.glob("*/*"):
        os.utime(file, (time.time() - 31 * DAY,) * 2)
    assert Writer(history.folder, None, LIMITS).trim() == 0
    assert list(tmp_path.glob("*/*")) == [note]


def test_a_damaged_file_is_set_aside_and_its_verdicts_are_no_longer_counted(tmp_path):
    history = write_history(tmp_path, [verdict(0)])
    (file,) = history.folder.files(VERDICTS)
    file.path.write_bytes(cut := file.path.read_bytes()[:-20])
    write_history(tmp_path, [verdict(1)])
    assert file.path.with_suffix(".damaged").read_bytes() == cut
    with history.reading() as reading:
        assert reading.counts(0, START + DAY) == {START + 30: 1}


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        ('{"v": 2}', "has format 2, and this release reads format 1"),
        ('{"v": 1, "positions": {"a/0": "x"}}', "is damaged"),
        ("", "is damaged"),
        ('{"v": 1, "fabric": "east", "positions": {}}', "of another --fabric"),
    ],
)
def test_a_directory_that_is_not_this_sinks_is_refused(tmp_path, state, cause):
    (tmp_path / "history.json").write_text(state)
    with pytest.raises(UserError, match=cause):
        Writer(Folder(tmp_path), None, LIMITS).positions()


def test_one_writer_at_a_time_has_a_directory(tmp_path):
    first, second = (Writer(Folder(tmp_path), None, LIMITS) for _ in range(2))
    assert first.acquire() and not second.acquire()
    first.close()
    assert second.acquire()
    second.close()
    with pytest.raises(UserError, match="There is no history in"):
        History.open(tmp_path)
