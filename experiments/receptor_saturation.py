"""How does the rate of capture grow with the number of receptors on a cell?

A protein in the membrane starts anywhere outside them. Spread over the cell, N small receptors
catch it about N times as fast as one. Packed into a patch they shield each other, and soon catch it
as the whole patch would, though they cover little of it.
"""

import jax
import numpy as np

import spherejax as sj

from _common import flags, panels, save

args = flags(__doc__, walkers=20_000, angle=0.002, patch=0.5, most=1024)
keys = jax.random.split(jax.random.key(args.seed))


def sunflower(count, angle):
    """Points spread evenly over a cap about the north pole."""
    z = 1 - (1 - np.cos(angle)) * (np.arange(count) + 0.5) / count
    turn = np.pi * (3 - 5**0.5) * np.arange(count)
    return np.stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z], 1)


def small_cap_formula(centers):
    """χ − 2, where χ + 4·Σ A_j·log sin(θ_ij/2) = 0 with θ_ii = a and Σ A_j = 1."""
    sines = np.linalg.norm(centers[:, None] - centers, axis=-1) / 2
    np.fill_diagonal(sines, np.sin(args.angle / 2))
    return -1 / np.linalg.solve(4 * np.log(sines), np.ones(len(centers))).sum() - 2


counts = 4 ** np.arange(int(np.log2(args.most)) // 2 + 1)
figure, axes = panels()
results = {"counts": counts}
for name, reach in ("over the cell", np.pi), (f"in a patch of {args.patch} rad", args.patch):
    rows = []
    for centers in (sunflower(count, reach) for count in counts):
        caps = sj.Cap(centers, args.angle)
        starts = sj.sample_uniform(keys[0], args.walkers, outside=caps)
        hits = sj.first_passage(keys[1], starts, caps, keep="none")
        rows.append((hits.mean, hits.stderr, small_cap_formula(centers)))
        print(
            f"{len(centers):5} {name}: τ = {{:.4g}} ± {{:.2g}}, formula {{:.4g}}".format(*rows[-1])
        )
    mean, stderr, formula = np.transpose(rows)
    results[name] = {"mean": mean, "stderr": stderr, "formula": formula}
    dots = axes.errorbar(counts, 1 / mean, stderr / mean**2, fmt="o", label=name)
    axes.loglog(counts, 1 / formula, color=dots[0].get_color(), lw=1)
covered = np.sin(args.patch / 2) ** 2
axes.axhline(
    1 / (-2 * np.log(covered) - 2 + 2 * covered), c="grey", ls=":", label="the whole patch"
)
axes.set(xlabel=f"receptors of {args.angle} rad (lines: formula)", ylabel="rate of capture, 1/⟨τ⟩")
axes.legend()
save(args, figure, results)
