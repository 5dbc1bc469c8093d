"""Do the 95% regions of smoothed tracks cover, and how often is persistence found?

With --argos and --gps, the first file is smoothed and judged against the fixes of the second.
"""

import warnings

import jax
import numpy as np

import spherejax as sj

import _parent  # noqa: F401
from _common import flags, panels, save, timed

NORTH, DATE_LINE = (0.0, 0.0, 1.0), (-1.0, 0.0, 0.0)
# The rms step along one axis in radians, the start, the kind of error, and the fixes of a track.
CASES = {
    "metres, on the pole": (1e-6, NORTH, "one", 500),
    "30 fixes": (1e-3, DATE_LINE, "one", 30),
    "classes, on the pole": (1e-3, NORTH, "classes", 500),
    "ellipses": (1e-3, DATE_LINE, "ellipses", 500),
    "ellipses, t errors": (1e-3, DATE_LINE, "heavy", 500),
    "steps of 1 rad": (0.7, NORTH, "stated", 500),
}


def walks(key, step, start, count, fixes):
    """Positions and times of `count` tracks, with a hidden point between any two fixes."""
    gap_key, walk_key = jax.random.split(key)
    gaps = jax.random.uniform(gap_key, (2 * fixes, count), minval=0.05, maxval=0.95)

    def move(x, key_and_gap):
        x = sj.sample(key_and_gap[0], x, step**2 * key_and_gap[1])
        return x, x

    keys = jax.random.split(walk_key, 2 * fixes)
    _, paths = jax.lax.scan(move, np.tile(start, (count, 1)), (keys, gaps))
    return np.swapaxes(paths, 0, 1), np.asarray(gaps).cumsum(0).T


def measured(rng, points, step, kind):
    """The points with errors, and what the tracker says of those."""
    count = len(points)
    size = 0.2 * step if kind == "stated" else step
    axes, bearing, said = np.full((count, 2), size), np.zeros(count), {}
    if kind == "stated":
        said["error"] = size
    elif kind == "classes":
        said["quality"] = rng.integers(3, size=count)
        axes *= np.array([0.5, 2, 8])[said["quality"], None]
    elif kind != "one":
        axes *= 3 * rng.lognormal(0, 0.6, (count, 1))
        axes[:, 1] *= rng.uniform(0.05, 0.6, count)
        bearing = rng.uniform(0, np.pi, count)
        said["error"] = np.c_[axes, np.degrees(bearing)]
    if kind == "heavy":
        axes /= np.sqrt(rng.chisquare(4, (count, 1)) / 4)
    major, minor = (axes * rng.normal(size=(count, 2))).T
    offset = (major + 1j * minor) * np.exp(1j * bearing)  # north is real, and east imaginary
    east = np.cross(NORTH, points)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    tangent = offset.imag[:, None] * east + offset.real[:, None] * np.cross(points, east)
    angle = abs(offset)[:, None]
    return np.cos(angle) * points + np.sinc(angle / np.pi) * tangent, said


def interpolated(tracks, times):
    """Plain interpolation along the great circle between the neighbouring fixes."""
    later = np.searchsorted(tracks.time, times).clip(1, len(tracks.time) - 1)
    a, b = tracks.points[later - 1], tracks.points[later]
    share = ((times - tracks.time[later - 1]) / np.diff(tracks.time)[later - 1])[:, None]
    turns = distance(a, b)[:, None] / np.pi
    points = (1 - share) * np.sinc((1 - share) * turns) * a + share * np.sinc(share * turns) * b
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def distance(x, y):
    return 2 * np.arctan2(np.linalg.norm(x - y, axis=1), np.linalg.norm(x + y, axis=1))


def coverage(key, rng, count, step, start, kind, fixes):
    rows = []
    for truth, times in zip(*walks(key, step, start, count * 500 // fixes, fixes), strict=True):
        truth, times = np.asarray(truth[:-1]), times[:-1]
        seen, said = measured(rng, truth[::2], step, kind)
        tracks = sj.tracks.from_xyz(seen, times[::2], center=(0, 0, 0), radius=1, **said)
        fit = sj.tracks.estimate(tracks)
        path = sj.tracks.smooth(tracks, fit, times)
        inside = path.contains(truth)
        misses = [
            np.mean(distance(x, truth) ** 2) for x in (path.points, interpolated(tracks, times))
        ]
        covered = fit.interval[0] <= step**2 / 2 <= fit.interval[1]
        rows.append([inside[::2].mean(), inside[1::2].mean(), covered, *misses])
    at_fixes, between, interval, smoothed, plain = np.mean(rows, 0)
    return {
        "at_fixes": at_fixes,
        "between": between,
        "stderr": np.std(rows, 0)[:2].max() / len(rows) ** 0.5,
        "interval_of_D": interval,
        "miss_over_interpolation": (smoothed / plain) ** 0.5,
    }


def power(rng, count, fixes, mean_cosine):
    """The share of tracks with any misfit, if their turns are wrapped normal."""
    found = 0
    for _ in range(count):
        angles = rng.normal(0, np.sqrt(-2 * np.log(max(mean_cosine, 1e-9))), fixes).cumsum()
        path = 0.01 * (rng.rayleigh(size=fixes) * np.exp(1j * angles)).cumsum()
        tracks = sj.tracks.from_lonlat(path.real, path.imag, np.arange(fixes))
        found += bool(sj.tracks.estimate(tracks).misfit)
    return found / count


def against_gps(argos_file, gps_file):
    argos, gps = sj.tracks.read(argos_file), sj.tracks.read(gps_file)
    times = gps.time + (gps.epoch - argos.epoch) / np.timedelta64(1, "h")
    during = (times > argos.time[0]) & (times < argos.time[-1])
    path, truth = sj.tracks.smooth(argos, at=times[during]), gps.points[during]
    row = {"fixes": during.sum(), "coverage": path.contains(truth).mean()}
    for name, points in {"smoothed": path.points, "plain": interpolated(argos, path.times)}.items():
        misses = argos.radius * distance(points, truth)
        row[name] = np.median(misses), misses.mean(), np.quantile(misses, 0.95)
        print("{}: median {:.2f} km, mean {:.2f} km, 95% within {:.1f} km".format(name, *row[name]))
    print(f"The regions hold {row['coverage']:.1%} of {row['fixes']} GPS fixes.")
    return row


def seconds(rng, count):
    """The times to fit and to smooth one track with two classes."""
    quality = rng.integers(2, size=count)
    lon, lat = rng.normal(0, 0.01, (2, count)).cumsum(1) + rng.normal(0, 0.03, (2, count)) * quality
    tracks = sj.tracks.from_lonlat(lon, lat, np.arange(count), quality=quality)
    fit, fitting = timed(lambda: sj.tracks.estimate(tracks))
    return fitting, timed(lambda: sj.tracks.smooth(tracks, fit))[1]


def main():
    arguments = flags(__doc__, tracks=100, short_tracks=500, argos="", gps="")
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The smoothed track assumes")
    rng, key, results = np.random.default_rng(arguments.seed), jax.random.key(arguments.seed), {}
    if arguments.argos:
        results["against_gps"] = against_gps(arguments.argos, arguments.gps)
    figure, (left, right) = panels(2)
    for number, (name, case) in enumerate(CASES.items()):
        results[name] = row = coverage(
            jax.random.fold_in(key, number), rng, arguments.tracks, *case
        )
        print(f"{name}: " + ", ".join(f"{what} {value:.3f}" for what, value in row.items()))
    for what in "at_fixes", "between":
        left.plot([100 * results[name][what] for name in CASES], list(CASES), "o", label=what)
    left.axvspan(93, 97, color="0.9", zorder=0)
    left.set(xlabel="coverage of the 95% regions (%)", xlim=(90, 100))
    cosines = 0, 0.2, 0.4, 0.6, 0.8
    for fixes in 10, 30, 100:
        shares = [power(rng, arguments.short_tracks, fixes, cosine) for cosine in cosines]
        results[f"power at {fixes} fixes"] = shares
        print(f"{fixes} fixes, mean cosines {cosines}: a misfit is found in {shares}")
        right.plot(cosines, 100 * np.array(shares), "o-", label=f"{fixes} fixes")
    right.set(xlabel="mean cosine of the turns", ylabel="tracks with a misfit (%)")
    for count in 10_000, 100_000, 1_000_000:
        results[f"seconds for {count} fixes"] = times = seconds(rng, count)
        print("{:,} fixes: fitted in {:.2f} s, smoothed in {:.2f} s".format(count, *times))
    left.legend()
    right.legend()
    save(arguments, figure, results)


if __name__ == "__main__":
    main()
