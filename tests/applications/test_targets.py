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
        ("x (µm),y (µm),z (nm),angle\n0,1,1,1\n", "one unit"),
        ("lon (km),lat (km),angle\n0,0,1\n", "lon is in km"),
        ("lon,lat,radius (mrad)\n0,0,1\n", "rad or deg"),
        ("lon,lat,angle,rate (1/s)\n0,0,1,1\n", "pure number"),
        ("lon,lat,angle,rate_um_per_s\n0,0,1,1\n", "name it reactivity"),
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


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NV", "?", "NA", "nan", "-", "fast"])
def test_an_unreadable_rate_is_no_perfect_trap(tmp_path, cell):
    with pytest.raises(ValueError, match=r"line 3, column rate: .* is not a number"):
        read(tmp_path, f"rate,lon,lat,angle\ninf,9,9,0.1\n{cell},0,0,0.1\n")


@pytest.mark.parametrize(
    ("heading", "speed"),
    [
        ("reactivity (nm/s)", 100),
        ("kappa [nm s⁻¹]", 100),
        ("kappa_nm_per_s", 100),
        ("KAPPA (NM/S)", 100),
        ("reactivity nm/s", 100),
        ("κ (cm/sec)", 1e-5),
        ("reactivity (um/s)", 0.1),
        ("reactivity\n-,-,µm,nm/s", 100),
        ("reactivity\n-,-,µm,(nm/s)", 100),
    ],
)
def test_a_reactivity_is_converted_to_the_unit_of_the_lengths(tmp_path, heading, speed):
    text = f"lon,lat,radius (um),{heading}\n0,0,0.1,{speed}\n"
    caps, _, columns = read(tmp_path, text, diffusivity=0.05, return_columns=True)
    np.testing.assert_allclose(caps.rate, [0.1 * 2 / 0.05], rtol=1e-6)
    assert (columns["length_unit"], columns["time_unit"]) == ("µm", "s")


@pytest.mark.parametrize(
    ("length", "unit", "words"),
    [("um", unit, "is a speed") for unit in ("1/s", "M-1 s-1", "µm²/s", "nm", "µM/s")]
    + [("px", "nm/s", "one unit")],
)
def test_a_reactivity_that_cannot_be_converted_is_refused(tmp_path, length, unit, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, f"lon,lat,radius ({length}),kappa ({unit})\n0,0,0.1,1\n", diffusivity=1)


def test_degrees_west_count_backwards(tmp_path):
    caps, _ = read(tmp_path, "lon (°W),lat,angle\n90,0,0.1\n")
    np.testing.assert_allclose(caps.center, [[0, -1, 0]], atol=1e-6)


def test_the_columns_are_told_and_one_like_a_rate_gets_a_warning(tmp_path):
    text = "ID,x,y,z,Lon,Lat,angle,k_on,,ID\na,0,0,1,0,90,0.1,1,,b\n"
    with pytest.warns(UserWarning, match="'k_on' was ignored"):
        _, names, columns = read(tmp_path, text, return_columns=True)
    assert columns["used"] == {"x": "x", "y": "y", "z": "z", "angle": "angle", "name": "ID"}
    assert names == ["a"] and columns["ignored"] == ["k_on", "ID", "Lon", "Lat"]


@pytest.mark.parametrize(
    "heading", ["reactivity (Å/ps)", "reactivity (x 10^3)", "rate (%)", "rate (1/ps)"]
)
def test_a_rare_unit_or_a_factor_is_not_ignored(tmp_path, heading):
    path = tmp_path / "targets.csv"
    path.write_text(f"lon,lat,radius (µm),{heading}\n0,10,0.1,5\n", "utf-8")
    with pytest.raises(ValueError, match="unit"):
        sj.applications.read_targets(path, radius=5, diffusivity=0.1)
