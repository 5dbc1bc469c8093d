import numpy as np
import pytest

import spherejax as sj

CLEAN = "name,x,y,z,radius\nA,0,0,2,0.5\nB µ,2,0,0,0.25\n"


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "targets.csv").write_bytes(text.encode(encoding))
    return sj.applications.read_targets(tmp_path / "targets.csv", radius=2.0, **options)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        (CLEAN.replace(",", ";").replace(".", ","), "cp1252"),
        ("# receptors\n\n" + CLEAN + ",,,,\n", "utf-8"),
        ("Label,Longitude,Latitude,Diameter (µm)\nA,0,90,1\nB µ,0,0,0.5\n", "utf-8"),
        ("lon,lat,angle (deg),name\n0,90,14.3239,A\n0,0,7.16197,B µ\n", "utf-8"),
    ],
)
def test_a_table_as_people_save_it(tmp_path, text, encoding):
    caps, names = read(tmp_path, text, encoding)
    np.testing.assert_allclose(caps.center, [[0, 0, 1], [1, 0, 0]], atol=1e-6)
    np.testing.assert_allclose(caps.angle, [0.25, 0.125], rtol=1e-5)
    assert names == ["A", "B µ"]


def test_a_reactivity_becomes_a_rate_and_an_empty_one_a_trap(tmp_path):
    text = "x,y,z,angle,reactivity\n0,0,1,0.1,3\n1,0,0,0.1,\n"
    assert read(tmp_path, text, diffusivity=0.5)[0].rate.tolist() == [12, np.inf]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,0,1,0.1\n", "no header"),
        ("x,y,z,angle\n", "no targets"),
        ("x,y,z,angle\n0,0,1,0.1\n0,,1,0.1\n", "line 3: y is missing"),
        ("x,y,z,angle\n0,0,1,10\n", "line 2.*check its unit"),
        ("x,y,z,angle\n0,0,1,0,1\n", "line 2 has 5 fields"),
        (CLEAN + "Total,2,0,2,0.75\n", "line 4: this row sums up"),
        ("x,y,z,radius\n0,0,5,1\n", "lie 5 from the origin"),
        ("x,y,z,angle\n0,0,0,1\n", "zero vector"),
        ("x,y,z,angle,radius\n0,0,1,1,1\n", "keep one"),
        ("x (µm),y,z,radius (nm)\n0,0,1,1\n", "one unit"),
        ("x,y,z,angle,reactivity\n0,0,1,1,1\n", "needs the diffusivity"),
    ],
)
def test_a_bad_table_names_its_fault(tmp_path, text, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, text)


def test_a_size_with_a_unit_needs_the_radius_of_the_cell(tmp_path):
    (tmp_path / "t.csv").write_text("lon,lat,radius (nm)\n0,0,2\n")
    with pytest.raises(ValueError, match="in nm, so give the radius"):
        sj.applications.read_targets(tmp_path / "t.csv")


def test_sizes_in_another_unit_than_the_cell_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="one unit"):
        read(tmp_path, "lon,lat,radius (nm)\n0,0,5\n")
