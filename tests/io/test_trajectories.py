"""Each layout of CF trajectories gives the tracks of the same fixes in a table."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray

import spherejax as sj

from track_samples import animal_frame, assert_same_tracks

FRAME = animal_frame()[:50]  # the tracks have 30 and 20 fixes
WHICH = np.repeat([0, 1], [30, 20])
START = pd.Timestamp("2024-01-29")
SECONDS = ((FRAME["timestamp"] - START) / pd.Timedelta(seconds=1)).to_numpy()
NAMES = np.array(["Zoë", "Åke"], object)
ID = {"cf_role": "trajectory_id"}


@pytest.fixture
def write(tmp_path):
    def to_file(variables, format="NETCDF4", **attrs):
        """Write (dimensions, values, attributes) by name. Masked cells are left unwritten."""
        with netCDF4.Dataset(path := tmp_path / "drifters.dat", "w", format=format) as file:
            file.setncatts(attrs)
            for name, (dims, values, own) in variables.items():
                values = np.asanyarray(values)
                for dim, size in zip(dims.split(), values.shape, strict=True):
                    dim in file.dimensions or file.createDimension(dim, size)
                kind = str if values.dtype == object else values.dtype
                variable = file.createVariable(name, kind, dims.split())
                variable[...] = values
                variable.setncatts(own)
        return path

    return to_file


def fixes(dims="obs", arrange=lambda values: values):
    """The variables have names that say nothing, so only their attributes can find them."""
    return {
        "a": (dims, arrange(FRAME["lon"].to_numpy()), {"standard_name": "longitude"}),
        "b": (dims, arrange(FRAME["lat"].to_numpy()), {"units": "degrees_north"}),
        "c": (dims, arrange(SECONDS), {"units": "seconds since 2024-01-29 00:00:00 UTC"}),
    }


def padded(values):
    array = np.ma.masked_all((2, 33), values.dtype)
    array[0, :30], array[1, 2:22] = values[:30], values[30:]
    return array


ORDER = np.argsort(SECONDS)
CHARACTERS = np.array([name.encode() for name in NAMES], "S6").view("S1").reshape(2, 6)
DECOYS = {
    "release": ("n", [1.0, 2.0], {"standard_name": "longitude"}),
    "released": ("n", [1.0, 2.0], {"standard_name": "time", "units": "days since 2000-01-01"}),
}
LAYOUTS = {
    "padded": {"who": ("n", NAMES, ID), **fixes("n k", padded), **DECOYS},
    "transposed": {"who": ("n", NAMES, ID), **fixes("k n", lambda values: padded(values).T)},
    "contiguous": {
        "who": ("n letters", CHARACTERS, ID),
        "size": ("n", np.int32([30, 20]), {"sample_dimension": "obs"}),
        **fixes(),
        **DECOYS,
    },
    "without attributes": {
        "ID": ("n", NAMES, {}),
        "rowsize": ("n", [30, 20], {}),
        "longitude": ("obs", FRAME["lon"], {}),
        "latitude": ("obs", FRAME["lat"], {}),
        "err_lon": ("obs", SECONDS * 0, {"units": "degrees_east"}),
        "time": ("obs", SECONDS / 86400, {"units": "days since 2024-1-29"}),
    },
    "grouped by time": {
        "time": ("time", SECONDS[ORDER], {"units": "seconds since 2024-01-29"}),
        "particle_count": ("time", np.ones(50, int), {}),
        "id": ("obs", NAMES[WHICH[ORDER]], {}),
        **{name: fixes(arrange=lambda values: values[ORDER])[name] for name in "ab"},
    },
    "indexed": {
        "who": ("n", NAMES, ID),
        "owner": ("obs", WHICH[ORDER], {"instance_dimension": "n"}),
        **fixes(arrange=lambda values: values[ORDER]),
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout(write, layout):
    path, expected = write(LAYOUTS[layout]), sj.tracks.read(FRAME)
    assert_same_tracks(sj.tracks.read(path), expected)
    if layout in ("contiguous", "indexed"):
        with xarray.open_dataset(path) as dataset:
            assert_same_tracks(sj.tracks.read(dataset), expected)


def test_a_classic_file_and_one_that_is_cut_short(write):
    path = write(LAYOUTS["contiguous"], "NETCDF3_CLASSIC")
    assert_same_tracks(sj.tracks.read(path), sj.tracks.read(FRAME))
    path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(ValueError, match=r"drifters.dat: it is cut short"):
        sj.tracks.read(path)


def test_a_single_trajectory(write):
    path = write({"who": ("letters", CHARACTERS[0], ID), **fixes("c", lambda values: values[:30])})
    assert_same_tracks(sj.tracks.read(path), sj.tracks.read(FRAME[:30]))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_one_clock_for_all_as_opendrift_writes(write, calendar):
    variables = fixes("trajectory time", lambda values: padded(values.astype("f4")))
    del variables["c"]
    clock = {"units": "hours since 2024-02-29", "calendar": calendar}
    tracks = sj.tracks.read(write({"time": ("time", np.arange(33.0) * 3, clock), **variables}))
    frame = FRAME.astype({"lon": "f4", "lat": "f4"}).drop(columns="timestamp")
    frame = frame.assign(id=WHICH, hours=3 * np.r_[0:30, 2:22])
    assert_same_tracks(tracks, sj.tracks.read(frame))


def test_a_dataset_in_a_models_calendar_has_a_30_february(write):
    clock = {"units": "days since 2001-02-28", "calendar": "360_day"}
    path = write(fixes(arrange=lambda values: values[:4]) | {"c": ("obs", np.arange(4.0), clock)})
    with xarray.open_dataset(path) as dataset:
        assert sj.tracks.read(dataset).time.tolist() == [0, 24, 48, 72]


def test_ids_for_each_fix_and_elapsed_times_as_parcels_writes(write):
    variables = fixes("traj obs", padded)
    variables["c"] = ("traj obs", padded(SECONDS), {"standard_name": "time", "units": "seconds"})
    variables["trajectory"] = ("traj obs", padded(WHICH + 7.0), ID)
    assert_same_tracks(sj.tracks.read(write(variables)), sj.tracks.read(FRAME.assign(id=WHICH + 7)))


def test_other_variables_come_along_with_their_flags_named(write):
    flags = {"flag_values": np.int8([1, 2]), "flag_meanings": "Zoë Åke"}
    variables = {**fixes(), "who": ("obs", np.int8(WHICH + 1), flags)}
    variables["visible"] = ("obs", np.int8(np.arange(50) != 4), {})
    tracks = sj.tracks.read(write(variables), columns={"track": "who"})
    assert_same_tracks(tracks, sj.tracks.read(FRAME.assign(visible=np.arange(50) != 4)))


def test_a_fix_of_no_trajectory_is_dropped(write):
    counts = ("n", [30, 15], {"sample_dimension": "obs"})
    assert sj.tracks.read(write(LAYOUTS["contiguous"] | {"size": counts})).dropped == {
        "no track id": 5
    }


def test_x_y_and_z_with_their_units():
    points = np.random.default_rng(0).normal(size=(3, 20, 4))
    points *= 5 / np.linalg.norm(points, axis=0)
    axes = {
        a: (("frame", "particle"), v, {"units": "um"}) for a, v in zip("xyz", points, strict=True)
    }
    dataset = xarray.Dataset(axes)
    tracks = sj.tracks.read(dataset)
    assert_same_tracks(tracks, sj.tracks.read(dataset.to_dataframe(["particle", "frame"])))
    assert tracks.length_unit == "µm" and len(tracks.names) == 4


@pytest.mark.parametrize(
    ("variables", "attrs", "words"),
    [
        ({"lon": ("lon", [0, 9], {}), "lat": ("lat", [0, 9], {})}, {}, "a grid, not trajectories"),
        (fixes(), {"featureType": "timeSeries"}, "featureType is 'timeSeries'"),
        ({**fixes(), "size": ("n", [30, 21], {"sample_dimension": "obs"})}, {}, "do not add up"),
        (
            LAYOUTS["indexed"] | {"owner": ("obs", WHICH + 1, {"instance_dimension": "n"})},
            {},
            "row 30 .* must number the 2 trajectories from 0",
        ),
        ({name: fixes()[name] for name in "ab"}, {}, "no column for time"),
    ],
)
def test_what_is_no_trajectory_is_named(write, variables, attrs, words):
    with pytest.raises(ValueError, match=words):
        sj.tracks.read(write(variables, **attrs))


def test_the_size_is_checked_before_anything_is_loaded(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "huge.nc", "w") as file:
        for dim in "trajectory", "obs":
            file.createDimension(dim, 10**6)
        for name in "lon", "lat", "time":
            file.createVariable(name, "f8", ("trajectory", "obs"), zlib=True)
    with pytest.raises(ValueError, match="more rows than the limit of 20,000,000"):
        sj.tracks.read(path)
