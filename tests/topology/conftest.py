from pathlib import Path

import pytest

from dropvote.topology.importers import import_topology

FILES = Path(__file__).parent / "files"


@pytest.fixture
def notes():
    return []


@pytest.fixture
def load(notes):
    def load(*files, addresses=(), **options):
        paths, address_paths = ([str(FILES / f) for f in group] for group in (files, addresses))
        return import_topology(paths, address_paths, note=notes.append, **options)

    return load


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write
