"""What an estimate says of errors that differ from fix to fix, in the tracks' own units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spherejax.tracks.data import MOST_CLASSES, Tracks
from spherejax.tracks.estimating.state_space import EVIDENCE, StateSpace
from spherejax.tracks.path.errors import DEGREES_OF_FREEDOM, ErrorGroups, typical_error
from spherejax.tracks.path.frames import trace

_BY_CHANCE = 0.05  # the share of meaningless columns of classes that are believed
_MUCH_FASTER, _FAR_APART = 2, 10
_FAR_MORE = 5  # times the stated error


class FixErrors(NamedTuple):
    """The position error of each class of quality, and the factor on the errors that were stated.

    The classes hold the fixes that state no error. With `heavy_tails`, all errors follow Student's
    t with 4 degrees of freedom, and these numbers are its scale.
    """

    quality: np.ndarray
    n_points: np.ndarray
    position_error: np.ndarray
    interval: np.ndarray
    n_stated: int
    factor: float  # on standard deviations; 1 unless the data show otherwise
    heavy_tails: bool


def differing_errors(tracks: Tracks) -> ErrorGroups | None:
    """The groups of errors, or None if one unknown error serves for all fixes."""
    if tracks.error is None and tracks.quality is None:
        return None
    groups = ErrorGroups.of(tracks)
    if len(groups.classes) > MOST_CLASSES:
        raise ValueError(
            f"the fixes have {len(groups.classes):,} classes of quality, but errors are fitted for "
            f"at most {MOST_CLASSES}: merge classes, or ignore them with --quality none"
        )
    return groups if groups.has_stated or len(groups.classes) > 1 else None


def are_misstated(tracks: Tracks, groups: ErrorGroups, fit: StateSpace) -> bool:
    """Whether the stated errors fit at no scale, as when their column means something else."""
    if fit.is_rescaled and fit.pooled.interval()[-1, 0, 0] == 0:
        return True
    if not groups.has_stated:
        return False
    others = ErrorGroups.of(replace(tracks, error=None))
    if len(others.classes) > MOST_CLASSES:
        return False
    variances, gain = fit.rival(others)
    if gain - (len(others.sizes) - len(groups.sizes)) <= EVIDENCE:  # Akaike's criterion
        return False
    stated = groups.group == len(groups.classes)
    # Classes often fit a real animal a little better, so errors of about the right size are kept.
    usual = np.median(trace(groups.shapes[stated])) / 2
    found = np.median(variances[others.group[stated]])
    return bool(fit.is_rescaled or found > _FAR_MORE**2 * usual)


def are_alike(tracks: Tracks, groups: ErrorGroups, fit: StateSpace) -> bool:
    """Whether one Gaussian error fits as well as the classes do, by a likelihood-ratio test.

    No variance can be negative, so each needless one takes some of the motion and lowers D.
    """
    from scipy.special import chdtri

    # A short track cannot show that GPS is better than Argos, but their names do.
    usual = [size for size in map(typical_error, groups.classes) if size > 0]
    if groups.has_stated or fit.heavy_tails or (usual and max(usual) > _FAR_APART * min(usual)):
        return False
    low, high = fit.pooled.interval(3.0)[1:, 0].T
    if low.max() > high.min():  # the intervals settle it, which spares a second fit
        return False
    _, gain = fit.rival(ErrorGroups.of(replace(tracks, quality=None)))
    return bool(-2 * gain < chdtri(len(groups.classes) - 1, _BY_CHANCE))


def describe_errors(tracks: Tracks, groups: ErrorGroups, fit: StateSpace) -> FixErrors:
    count, coefficients = len(groups.classes), fit.pooled.value[1:, 0]
    return FixErrors(
        quality=np.array(groups.classes, object),
        n_points=groups.sizes[:count],
        position_error=np.sqrt(coefficients[:count]) * tracks.radius,
        interval=np.sqrt(fit.pooled.interval()[1 : count + 1, 0]) * tracks.radius,
        n_stated=int(groups.sizes[count:].sum()),
        factor=float(np.sqrt(coefficients[-1])) if groups.has_stated else 1.0,
        heavy_tails=fit.heavy_tails,
    )


def median_errors(
    tracks: Tracks, groups: ErrorGroups, fit: StateSpace, owner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The error of the median fix of each owner, such as a track, and its interval."""
    sizes = trace(groups.shapes) / 2 * tracks.radius**2
    variances = fit.pooled.value[1:, 0][groups.group] * sizes
    counts = np.bincount(owner)
    middle = np.lexsort((variances, owner))[np.cumsum(counts) - (counts + 1) // 2]
    limits = fit.pooled.interval()[1:, 0][groups.group[middle]] * sizes[middle, None]
    return np.sqrt(variances[middle]), np.sqrt(limits)


def notes_on_errors(tracks: Tracks, errors: FixErrors, fit: StateSpace) -> list[str]:
    notes = []
    (rate, *_, factor), (low, high) = fit.with_factor.value[:, 0], fit.pooled.interval()[0, 0]
    least, most = fit.with_factor.interval()[-1, 0]
    if not (low <= rate <= high or least <= 1 <= most):
        notes.append(
            "The stated errors were used, but D depends on them. The fixes' scatter suggests "
            f"{np.sqrt(factor):.2g} times those errors, and then D = "
            f"{rate * tracks.radius**2 / 2:.4g} {tracks.unit} (see --error)."
        )
    # The scale of a t law that fits Gaussian errors and a few strays is 0.8 of their deviation.
    if not 0.75 < errors.factor < 1.1:
        notes.append(
            f"The scatter of the fixes shows errors {errors.factor:.3g} times those stated, so "
            "that factor was applied. Check their unit (see --error)."
        )
    if errors.heavy_tails:
        notes.append(
            f"The position errors have heavy tails. They were fitted as Student's t with "
            f"{DEGREES_OF_FREEDOM} degrees of freedom, which gives stray fixes little weight."
        )
        # A few fixes that lie far from their neighbours may also be a real trip out and back.
        if (gaussian := fit.gaussian_rate) > max(high, _MUCH_FASTER * fit.pooled.value[0, 0]):
            notes.append(
                "If those stray fixes are real excursions, the smoothed track cuts them short, and "
                f"D = {gaussian * tracks.radius**2 / 2:.4g} {tracks.unit}. For another fit, which "
                "keeps them and gives all fixes one error, give --error none --quality none."
            )
    return notes
