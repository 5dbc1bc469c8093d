"""Are the mean times of `first_passage` right, with forces, walls, reactions and surfaces?

It fails if one is off by more than 0.5% (0.2% for exact jumps) and three standard errors.
"""

import sys

import jax

import spherejax as sj

import _parent  # noqa: F401
from _common import flags, panels, save, timed
from _known_passages import PASSAGES

args = flags(__doc__, walkers=200_000, tolerance=1e-3, only="")
results = {}
for name in (name for name in PASSAGES if name.startswith(args.only)):
    options, exact = PASSAGES[name]()
    options |= {"n_walkers": args.walkers, "tolerance": args.tolerance, "keep": "none"}
    hits, seconds = timed(lambda o=options: sj.first_passage(jax.random.key(args.seed), **o))
    error, noise = 100 * (hits.mean / exact - 1), 100 * hits.stderr / exact
    allowed = 0.2 if hits.settings["method"] == "jumps" else 0.5
    wrong = bool(not abs(error) <= allowed + 3 * noise)
    results[name] = {"error": error, "noise": noise, "moves": hits.moves, "wrong": wrong}
    line = f"{error:+.2f} ± {noise:.2f}%  {hits.moves:6.0f} {hits.settings['method']}"
    print(f"{name:26}{exact:9.4f}  {line}  {seconds:5.1f} s", flush=True)

figure, axes = panels()
figure.set_size_inches(7, 1.5 + 0.22 * len(results))
errors, noises = ([row[key] for row in results.values()] for key in ("error", "noise"))
axes.errorbar(errors, list(results), xerr=noises, fmt="o")
axes.axvline(0, color="grey", ls=":")
axes.set(xlabel="error of the mean time (%), ± one standard error", ylim=(len(results), -1))
save(args, figure, results)
sys.exit(", ".join(name for name, row in results.items() if row["wrong"]) or None)
