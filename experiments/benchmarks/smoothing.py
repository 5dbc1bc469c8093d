"""How fast, how exact and how positive is sj.smooth, against ducc0's harmonic transforms?"""

import importlib.util
from functools import partial

import numpy as np

import spherejax as sj

import _parent  # noqa: F401
from _common import best_times, cores, flags, panels, save

WIDTHS = 1, 2, 8, 32  # √τ in pixels


def with_ducc0(image, tau):
    """Analyse each channel up to the grid's band limit, damp each degree, and synthesise."""
    from ducc0 import sht

    rows, columns, _ = image.shape
    # Degrees that would be damped below float32's rounding need not be computed.
    l_max = min(rows - 1, int(6 / np.sqrt(tau)) + 1)
    degrees = np.concatenate([np.arange(m, l_max + 1) for m in range(l_max + 1)])
    damping = np.exp(-degrees * (degrees + 1) * tau / 2).astype(image.dtype)
    grid = {"spin": 0, "lmax": l_max, "geometry": "F1", "nthreads": cores()}
    spectra = (sht.analysis_2d(map=plane[None], **grid) for plane in np.moveaxis(image, -1, 0))
    return np.dstack(
        [sht.synthesis_2d(alm=a * damping, ntheta=rows, nphi=columns, **grid)[0] for a in spectra]
    )


def as_image(profiles):
    """One channel for each function of the row."""
    return np.repeat(np.transpose(profiles)[:, None], 2 * len(profiles[0]), 1).astype(np.float32)


def harmonic_errors(smooth, rows, degrees, tau):
    """The largest error of each zonal harmonic, the hardest kind, over its first amplitude."""
    heights = np.cos((np.arange(rows) + 0.5) * np.pi / rows)
    image = as_image([np.polynomial.Legendre.basis(l)(heights) for l in degrees])
    error = np.asarray(smooth(image, tau)) - image * np.exp(-degrees * (degrees + 1) * tau / 2)
    return abs(error).max((0, 1)) / abs(image).max((0, 1))


def undershoot(smooth, rows, tau):
    """The lowest value over the highest, for one bright pixel in each of three rows."""
    image = np.zeros((rows, 2 * rows, 3), np.float32)
    image[[0, 8, rows // 2], 0, [0, 1, 2]] = 1
    smoothed = np.asarray(smooth(image, tau))
    return (smoothed.min((0, 1)) / smoothed.max((0, 1))).min()


def main():
    arguments = flags(__doc__, rows=1024, rounds=2)
    rows, methods = arguments.rows, {"spherejax": sj.smooth}
    if importlib.util.find_spec("ducc0"):
        methods["ducc0"] = with_ducc0
    else:
        print("ducc0 is missing, so it is left out: pip install ducc0")
    image = np.random.default_rng(arguments.seed).random((rows, 2 * rows, 3), np.float32)
    taus = [(width * np.pi / rows) ** 2 for width in WIDTHS]
    degrees = np.rint(np.array([[1, 2, 4], [5, 6, 8]]) / 8 * (rows - 1)).astype(int)
    times = [
        best_times({name: partial(f, image, tau) for name, f in methods.items()}, arguments.rounds)
        for tau in taus
    ]

    results = {"widths_in_pixels": WIDTHS, "degrees": degrees.ravel(), "ducc0": "missing"}
    figure, (speed, accuracy, sign) = panels(3)
    for name, smooth in methods.items():
        seconds = [lap[name] for lap in times]
        errors = np.ravel([harmonic_errors(smooth, rows, three, taus[1]) for three in degrees])
        lowest = [undershoot(smooth, rows, tau) for tau in taus]
        results[name] = {"seconds": seconds, "harmonic_errors": errors, "undershoot": lowest}
        speed.loglog(WIDTHS, seconds, "o-", label=name)
        accuracy.semilogy(degrees.ravel() / rows, errors, "o-", label=name)
        sign.semilogx(WIDTHS, 100 * np.array(lowest), "o-", label=name)
        for measure, values in results[name].items():
            print(f"{name:10}{measure:16}", *(f"{value:9.2g}" for value in values))
    speed.set(ylabel="warm time (s)", title=f"{2 * rows} × {rows} × 3, float32")
    accuracy.axhline(1e-4, color="grey", linestyle=":", label="1e-4")
    accuracy.set(
        xlabel="degree / rows", ylabel="error / amplitude", title="Harmonics, √τ = 2 pixels"
    )
    sign.set(ylabel="lowest value (% of the peak)", title="One bright pixel")
    for panel in speed, sign:
        panel.set_xticks(WIDTHS, map(str, WIDTHS))
        panel.set_xlabel("√τ (pixels)")
    for panel in speed, accuracy, sign:
        panel.legend()
    save(arguments, figure, results)


if __name__ == "__main__":
    main()
