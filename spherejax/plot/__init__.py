"""The command's figures. Each function takes a result, and returns a matplotlib `Figure`.

With `ax=None` it makes a figure with all its panels, through pyplot unless there is a `path`.
Given one `Axes` it draws its first panel there, and given several, one in each. `panels` chooses
them by name. With `path` the figure is also saved, atomically, in the format of that suffix.
"""

from spherejax.plot.fit_figures import fit
from spherejax.plot.paper_figures import paper
from spherejax.plot.passage_figures import passage
from spherejax.plot.solution_figures import solution
from spherejax.plot.surface_figures import density, smoothed
from spherejax.plot.track_figures import tracks
from spherejax.plot.walk_figures import curve, walk

__all__ = ["curve", "density", "fit", "paper", "passage", "smoothed", "solution", "tracks", "walk"]
