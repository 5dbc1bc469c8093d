"""Whatever is done to a file, it is read, or refused in one line."""

import io
import time
import warnings

import nibabel
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import spherejax as sj

from mesh_samples import BALL, gifti, obj, ply
from track_samples import animal_frame, animal_rows, as_text, vesicle_rows

HEAT = np.float32(BALL.vertices[:, 0])
SHADES = np.arange(128, dtype=np.uint8).reshape(8, 16)
TAGS = [(33550, "d", 3, (22.5, 22.5, 0), True), (42113, "s", 0, "0", True)]
WORDS = (
    b"-1",
    b"0",
    b"nan",
    b"1e999",
    b"9" * 12,
    b"\n",
    b" ",
    b",",
    b'"',
    b"\0",
    b"\xff" * 4,
    b"W",
    b":",
)


def written(save):
    save(file := io.BytesIO())
    return file.getvalue()


def freesurfer_surface():
    counts = np.array([len(BALL.vertices), len(BALL.faces)], ">i4")
    arrays = counts, np.array(BALL.vertices, ">f4"), np.array(BALL.faces, ">i4")
    return b"\xff\xff\xfecreated by a test\n\n" + b"".join(array.tobytes() for array in arrays)


SAMPLES = {
    sj.Mesh.load: {
        "a.obj": obj(BALL.vertices.round(2), [*BALL.faces[:20], range(8)]).encode(),
        "a.off": BALL.export(file_type="off").encode(),
        "a.stl": BALL.export(file_type="stl"),
        "text.stl": BALL.export(file_type="stl_ascii").encode(),
        "text.ply": ply(BALL.vertices[:6], [[0, 1, 2], [2, 3, 4, 5]]),
        "a.ply": ply(BALL.vertices[:6], [[0, 1, 2], [2, 3, 4, 5]], "binary_little_endian"),
        "a.gii": gifti(BALL),
        "lh.white": freesurfer_surface(),
    },
    sj.fields.VertexValues.load: {
        "values.csv": as_text(
            [["vertex", "heat"], *([str(i), f"{i / 7:.2f}"] for i in range(9))]
        ).encode(),
        "values.npy": written(lambda file: np.save(file, HEAT)),
        "values.ply": ply(BALL.vertices[:3], [[0, 1, 2]], "binary_big_endian", heat=HEAT[:3]),
        "values.gii": gifti(values=[HEAT]),
        "lh.curv": written(lambda file: nibabel.freesurfer.write_morph_data(file, HEAT)),
        "values.mgh": nibabel.MGHImage(HEAT[:, None, None], np.eye(4)).to_bytes(),
    },
    sj.tracks.read: {
        "animals.csv": as_text(animal_rows()[:9]).encode(),
        "vesicle.csv": as_text([["cell", *vesicle_rows()[0][1:]], *vesicle_rows()[1:40]]).encode(),
        "animals.parquet": animal_frame()[:9].to_parquet(),
        "animals.xlsx": written(animal_frame()[:9].to_excel),
        "parts.csv": b"year,doy,hour,lat,NS,lon,EW\n24,1,3,47 3.5,S,9 1,W\n24,2,4,47 4,S,9 2,W\n",
    },
    sj.fields.Image.load: {
        "map.npy": written(lambda file: np.save(file, SHADES)),
        "map.png": written(lambda file: Image.fromarray(SHADES).save(file, "png")),
        "map.tif": written(lambda file: tifffile.imwrite(file, SHADES, extratags=TAGS)),
    },
    sj.applications.read_targets: {"targets.csv": b"name,x,y,z,angle\na,0,0,1,0.1\nb,1,0,0,0.2\n"},
}
READERS = {name: (read, data) for read, files in SAMPLES.items() for name, data in files.items()}
EDIT = st.tuples(
    st.floats(0, 1) | st.integers(0, 997).map(lambda n: n / 997),
    st.sampled_from([0, 1, 1, 4, 30, 10**6]),
    st.sampled_from([b"", *WORDS]) | st.binary(max_size=3),
)


@pytest.mark.parametrize("name", READERS)
@settings(max_examples=40)
@given(edits=st.lists(EDIT, max_size=3))
def test_a_file_is_read_or_refused_in_one_line(tmp_path_factory, name, edits):
    read, data = READERS[name]
    for place, removed, added in edits:
        at = int(place * len(data))
        data = data[:at] + added + data[at + removed :]
    (path := tmp_path_factory.getbasetemp() / name).write_bytes(data)
    start = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            read(path)
    except ValueError as error:
        assert edits and name in str(error) and str(error).isprintable() and len(str(error)) < 700
    assert time.process_time() - start < 20  # no count that a file claims is believed
