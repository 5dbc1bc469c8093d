"""Fits as versioned JSON. A file holds numbers and names, never code."""

import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from spherejax._core.public_api import public_host
from spherejax._core.version import __version__
from spherejax.fit.edits import as_it_is_now, values_of
from spherejax.fit.fitting import Fit
from spherejax.fit.formulas import FAMILIES
from spherejax.fit.parameters import Family, as_doubles, as_params, bind, by_name
from spherejax.io.files import write_json
from spherejax.propagators.fitted import FitRange, Fitted
from spherejax.spaces.hyperbolic import Hyperbolic
from spherejax.spaces.rotations import Rotations
from spherejax.spaces.sphere import Sphere

_FORMAT, _VERSIONS = "spherejax.fit", (1, 2)
_OTHER_ERRORS = "kl_paper", "mass_error_before", "mass_error"
_SPACES = {"Sphere": Sphere, "Hyperbolic": Hyperbolic, "Rotations": lambda dim: Rotations()}


@public_host
def save(path: str | os.PathLike[str], fit: Fit) -> None:
    """Write a fit as JSON, with every digit of its parameters.

    Args:
        path: the file, which is written atomically.
        fit: the result of a fit.

    >>> import spherejax as sj
    >>> sj.fit.save("fit.json", sj.fit.exponent(1.0))
    >>> sj.fit.load("fit.json").family
    'exponent'
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of a fit, as in save(path, fit), got {fit!r}")
    write_json(path, _to_document(fit))


@public_host
def load(path: str | os.PathLike[str], f: Family | None = None, params: Any = None) -> Fit:
    """Read a saved fit. One of your own also needs `f`, and `params` of the right shapes.

    If `f` no longer computes what was fitted, there is a warning. The result then has the `kl` of
    `f` as it is now, and `converged` is false.

    Args:
        path: a file from `save` or `spherejax fit`.
        f, params: as they were given to `propagator`. Only the shapes of `params` count.

    >>> import spherejax as sj
    >>> sj.fit.save("fit.json", sj.fit.exponent(1.0))
    >>> sj.fit.load("fit.json").family
    'exponent'
    """
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not JSON ({error}): give a file that save wrote") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f'{path} is not a saved fit: its "format" is not "{_FORMAT}"')
    if document.get("version") not in _VERSIONS:
        raise ValueError(
            f"{path} has format version {document.get('version')!r}, and this spherejax reads "
            f"up to {_VERSIONS[-1]}: upgrade it"
        )
    try:
        fit = _from_document(document, f, params)
        if f is None:
            return fit
        return as_it_is_now(fit, document["values"] if document["version"] > 1 else None, path)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: {error} is missing or unknown") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"cannot load {path}: {error}") from None


def _to_document(fit: Fit) -> dict[str, Any]:
    document = {
        "format": _FORMAT,
        "version": 1,
        "spherejax": __version__,
        "family": fit.family,
        "space": {"name": type(fit.space).__name__, "dim": fit.space.dim},
        "params": {name: leaf.tolist() for name, leaf in by_name(fit.params).items()},
        "converged": fit.converged,
        "taus": fit.taus.tolist(),
        "kl": fit.kl,
        "kl_before": fit.kl_before,
        "history": fit.history.tolist(),
    } | {name: values for name in _OTHER_ERRORS if (values := getattr(fit, name)) is not None}
    if fit.family is not None:
        return document  # all that version 2 adds follows from the family
    fitted = fit.propagator
    assert isinstance(fitted, Fitted)
    return document | {
        "version": 2,
        "tau_range": [fitted.range.shortest, fitted.range.longest],
        "has_unit_mass": fitted.has_unit_mass,
        "values": values_of(fitted),
    }


def _from_document(document: dict[str, Any], f: Family | None, template: Any) -> Fit:
    stored = {name: as_doubles(name, value) for name, value in document["params"].items()}
    family = document["family"]
    if f is None and family is not None:
        f, template = FAMILIES[family]
    if f is None or template is None:
        raise ValueError("a function of your own needs load(path, f, params), as it was fitted")
    wanted = {name: np.shape(leaf) for name, leaf in by_name(template).items()}
    found = {name: leaf.shape for name, leaf in stored.items()}
    if wanted != found:
        raise ValueError(f"params has the shapes {wanted}, but the file has {found}")
    if not isinstance(document["converged"], bool):
        raise ValueError(f"converged must be true or false, got {document['converged']!r}")
    params = as_params(jax.tree.unflatten(jax.tree.structure(template), map(stored.get, wanted)))
    space, formula = _SPACES[document["space"]["name"]](document["space"]["dim"]), bind(f, params)
    if document["version"] > 1:
        shortest, longest = as_doubles("tau_range", document["tau_range"]).tolist()
        within = FitRange(space, shortest, longest)
        formula = Fitted(formula, within, bool(document["has_unit_mass"]))
    # JSON has null for infinity, the KL of a propagator that is zero somewhere.
    kl, kl_before = (np.array(document[name], float) for name in ("kl", "kl_before"))
    return Fit(
        params=params,
        propagator=formula,
        kl=np.where(np.isnan(kl), np.inf, kl)[()],
        converged=document["converged"],
        kl_before=np.where(np.isnan(kl_before), np.inf, kl_before)[()],
        history=as_doubles("history", document["history"]),
        taus=as_doubles("taus", document["taus"]),
        space=space,
        **{name: as_doubles(name, document[name]) for name in _OTHER_ERRORS if name in document},
    )
