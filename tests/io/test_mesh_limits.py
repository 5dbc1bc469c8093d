"""A file costs memory in proportion to its size, and one past the limit is refused for that."""

import gzip
import tracemalloc

import pytest

import spherejax as sj
from spherejax.io import formats
from spherejax.io.meshes import obj_off_stl

from mesh_samples import BALL, gifti

CORNER = b"v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n"


@pytest.fixture
def peak_memory():
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


@pytest.mark.parametrize("content", [CORNER, gzip.compress(CORNER)], ids=["plain", "gzipped"])
def test_a_small_mesh_reserves_little(tmp_path, peak_memory, content):
    (tmp_path / "a.obj").write_bytes(content)
    assert len(sj.Mesh.load(tmp_path / "a.obj").faces) == 1 and peak_memory() < 2**25


def test_a_file_that_expands_past_the_limit_is_not_held(tmp_path, monkeypatch, peak_memory):
    monkeypatch.setattr(formats, "_MAX_BYTES", 2**25)
    (tmp_path / "a.obj.gz").write_bytes(gzip.compress(CORNER * 2**14) * 2**7)
    with pytest.raises(ValueError, match="limit of 2 GB"):
        sj.Mesh.load(tmp_path / "a.obj.gz")
    assert peak_memory() < 2**22


def test_a_huge_file_is_not_called_damaged(tmp_path, monkeypatch):
    (tmp_path / "a.gii").write_bytes(gifti(BALL).replace(b'Dim0="42"', b'Dim0="420000000"'))
    with pytest.raises(ValueError, match=r"expand to 4\.7 GB, and the limit is 2 GB"):
        sj.Mesh.load(tmp_path / "a.gii")

    def run_out(_):
        raise MemoryError

    monkeypatch.setattr(obj_off_stl, "mesh_text", run_out)
    (tmp_path / "a.obj").write_bytes(CORNER)
    with pytest.raises(ValueError, match="not enough memory"):
        sj.Mesh.load(tmp_path / "a.obj")
