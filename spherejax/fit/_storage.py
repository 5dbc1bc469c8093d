"""Fits as versioned JSON. A file holds numbers and names, never code."""

import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from spherejax._core.files import atomic_write
from spherejax._core.version import __version__
from spherejax.fit._families import FAMILIES
from spherejax.fit._fit import Fit
from spherejax.fit._parameters import Family, as_doubles, as_params, bind
from spherejax.spaces.hyperbolic import Hyperbolic
from spherejax.spaces.rotations import Rotations
from spherejax.spaces.sphere import Sphere

_FORMAT, _VERSION = "spherejax.fit", 1
_SPACES = {"Sphere": Sphere, "Hyperbolic": Hyperbolic, "Rotations": lambda dim: Rotations()}


def save(path: str | os.PathLike[str], fit: Fit) -> None:
    """Write a fit as JSON, with every digit of its parameters."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of a fit, as in save(path, fit), got {fit!r}")
    text = json.dumps(to_document(fit), indent=2, allow_nan=False)
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode())


def load(path: str | os.PathLike[str], f: Family | None = None, params: Any = None) -> Fit:
    """Read a saved fit. One of your own also needs `f`, and `params` of the right shapes."""
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not JSON ({error}): give a file that save wrote") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f'{path} is not a saved fit: its "format" is not "{_FORMAT}"')
    if document.get("version") != _VERSION:
        raise ValueError(
            f"{path} has format version {document.get('version')!r}, and this spherejax reads "
            f"{_VERSION}: upgrade it"
        )
    try:
        return _from_document(document, f, params)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: {error} is missing or unknown") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"cannot load {path}: {error}") from None


def to_document(fit: Fit) -> dict[str, Any]:
    formula = getattr(fit.propagator.args[0], "func", None)  # type: ignore[attr-defined]
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "spherejax": __version__,
        "family": next((name for name, (f, _) in FAMILIES.items() if f is formula), None),
        "space": {"name": type(fit.space).__name__, "dim": fit.space.dim},
        "params": {name: leaf.tolist() for name, leaf in _by_name(fit.params).items()},
        "converged": fit.converged,
        "taus": fit.taus.tolist(),
        # JSON has no infinity, which is the KL of a propagator that is zero somewhere.
        "kl": np.where(np.isinf(fit.kl), np.array(None), fit.kl).tolist(),
        "kl_before": np.where(np.isinf(fit.kl_before), np.array(None), fit.kl_before).tolist(),
        "history": fit.history.tolist(),
    }


def _from_document(document: dict[str, Any], f: Family | None, like: Any) -> Fit:
    stored = {name: as_doubles(name, value) for name, value in document["params"].items()}
    family = document["family"]
    if f is None and family is not None:
        f, like = FAMILIES[family]
    if f is None or like is None:
        raise ValueError("a function of your own needs load(path, f, params), as it was fitted")
    wanted = {name: np.shape(leaf) for name, leaf in _by_name(like).items()}
    found = {name: leaf.shape for name, leaf in stored.items()}
    if wanted != found:
        raise ValueError(f"params has the shapes {wanted}, but the file has {found}")
    if not isinstance(document["converged"], bool):
        raise ValueError(f"converged must be true or false, got {document['converged']!r}")
    params = as_params(jax.tree.unflatten(jax.tree.structure(like), map(stored.get, wanted)))
    kl, kl_before = (np.array(document[name], float) for name in ("kl", "kl_before"))
    return Fit(
        params=params,
        propagator=bind(f, params),
        kl=np.where(np.isnan(kl), np.inf, kl)[()],
        converged=document["converged"],
        kl_before=np.where(np.isnan(kl_before), np.inf, kl_before)[()],
        history=as_doubles("history", document["history"]),
        taus=as_doubles("taus", document["taus"]),
        space=_SPACES[document["space"]["name"]](document["space"]["dim"]),
    )


def _by_name(params: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(params)
    named = {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}
    if len(named) < len(leaves):
        raise ValueError('two entries of params have one name: use keys without "/"')
    return named
