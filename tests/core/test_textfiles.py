import gzip

import pytest

from dropvote.errors import UserError
from dropvote.eventfiles import read_events
from dropvote.events import Heartbeat
from dropvote.textfiles import read_text

LINE = '{"v":1,"type":"heartbeat","ts":30.5,"host":"hôte","segments":7}'


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_events_read_the_same_however_they_were_saved(tmp_path, encoding, ending, pack):
    (tmp_path / "e").write_bytes(pack(ending.join([LINE, "", " " + LINE]).encode(encoding)))
    assert list(read_events([tmp_path / "e"], pytest.fail)) == [Heartbeat(30.5, "hôte", 7)] * 2


def test_a_bad_line_is_named_and_costs_only_itself(tmp_path):
    (tmp_path / "e").write_bytes(b"\n".join([b"{", LINE.encode("latin-1"), LINE.encode()]))
    problems = []
    assert len(list(read_events([tmp_path / "e"], problems.append))) == 1
    assert "e, line 1: not JSON" in problems[0]
    assert "e, line 2: byte 0xf4" in problems[1]


def test_a_cut_gzip_file_is_an_error(tmp_path):
    (tmp_path / "e.gz").write_bytes(gzip.compress(LINE.encode() * 50)[:-12])
    with pytest.raises(UserError, match=r"e\.gz, line 1: the gzip data is damaged"):
        read_text(tmp_path / "e.gz")
