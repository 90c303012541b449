"""Stored posteriors: a zip of JSON and NumPy arrays, with no code in it.

It holds the arguments with which the model was built, the data and the hyperparameters' design. Those
arguments are public, so later releases can build the model again.
"""

import dataclasses
import json
import zipfile
import zlib
from collections.abc import Mapping
from datetime import date
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from spde_hydro.atomic import staged_file
from spde_hydro.errors import InputError, listed
from spde_hydro.fields import matern, priors
from spde_hydro.inference.hyper import HyperPosterior
from spde_hydro.inference.latent.components import areal, field, plain, scaled, series, smooth
from spde_hydro.inference.latent.components.levels import labels
from spde_hydro.inference.latent.conditional import Conditional
from spde_hydro.inference.latent.hurdle import Hurdle, HurdlePosterior
from spde_hydro.inference.latent.likelihoods import composite, continuous, counts, cox, extremes, tweedie
from spde_hydro.inference.latent.model import LatentModel
from spde_hydro.inference.latent.posterior import LatentPosterior
from spde_hydro.mesh import mesh

FORMAT = "spde-hydro posterior"
VERSION = 1

_MODULES = (
    areal,
    field,
    plain,
    scaled,
    series,
    smooth,
    composite,
    continuous,
    counts,
    cox,
    extremes,
    tweedie,
)
_CLASSES: dict[str, Any] = {
    name: own
    for module in (*_MODULES, matern, mesh, priors)
    for name, own in vars(module).items()
    if dataclasses.is_dataclass(own) and own.__module__ == module.__name__ and name[0] != "_"
} | {"LatentModel": LatentModel, "HyperPosterior": HyperPosterior}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
)


def save_posterior(posterior: LatentPosterior | HurdlePosterior, path: str | Path) -> None:
    """Store the posterior of a `LatentModel` or a `Hurdle` in one file, with its model and its data.

    Args:
        posterior: What `fit` gave.
        path: The file: a zip of JSON and arrays, with no code in it.
    """
    parts = (
        [posterior.presence, posterior.positive] if isinstance(posterior, HurdlePosterior) else [posterior]
    )
    if not all(part._has_modes for part in parts):
        raise InputError("this posterior has no mode, so it could not be opened again: see the fit's warning")
    arrays: list[np.ndarray] = []
    described = [
        {
            "model": part._conditional.model,
            "y": part._conditional.y,
            "weights": part._conditional.weights,
            "hyper": part._hyper,
            "predictor": part._points[0][1].mean,
        }
        for part in parts
    ]
    packed = [{name: _pack(own, arrays) for name, own in part.items()} for part in described]
    with staged_file(Path(path)) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", json.dumps({"format": FORMAT, "version": VERSION, "parts": packed}))
        for k, array in enumerate(arrays):
            with archive.open(f"{k}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)


def load_posterior(
    path: str | Path, model: LatentModel | Hurdle | None = None
) -> LatentPosterior | HurdlePosterior:
    """Open what `save_posterior` stored, as a `LatentPosterior` or a `HurdlePosterior`.

    Args:
        path: The file.
        model: The model that was fitted. It is needed only with a component or a likelihood of your own,
            whose code is not stored.
    """
    given = [] if model is None else list(model._models()) if isinstance(model, Hurdle) else [model]
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read("manifest.json"))
            if manifest["format"] != FORMAT:
                raise InputError(f"{path} is no posterior: a runoff fit opens with load_fit")
            if manifest["version"] > VERSION:
                raise InputError(f"{path} was stored by a later release: upgrade spde-hydro")
            parts = [
                {name: _unpack(own, archive) for name, own in part.items() if name != "model" or not given}
                for part in manifest["parts"]
            ]
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"cannot read {path} as a stored posterior: {error}") from None
    if given and len(given) != len(parts):
        raise InputError(f"{path} was not fitted with this kind of model")
    found = [_restored(given[k] if given else part.pop("model"), **part) for k, part in enumerate(parts)]
    for part, own in zip(parts if given else [], found, strict=False):
        _, fitted = own._points[0]
        if (abs(fitted.mean - part["predictor"]) > 0.02 * np.sqrt(fitted.variance) + 1e-9).any():
            raise InputError(f"{path} was fitted with another model than the one given")
    return found[0] if len(found) == 1 else HurdlePosterior(*found)


def _restored(
    model: LatentModel, y: Any, weights: Any, hyper: HyperPosterior, predictor: Any
) -> LatentPosterior:
    conditional = Conditional(model, y, weights, "auto")
    if (free := [name for name, own in conditional.unknowns.items() if not own.is_fixed]) != list(
        hyper.names
    ):
        raise InputError(
            f"the stored posterior is of {listed(hyper.names)}, but the model estimates {listed(free)}"
        )
    conditional.prepare(hyper.values())
    conditional.guess = predictor
    return LatentPosterior(conditional, hyper)


def _pack(value: Any, arrays: list[np.ndarray]) -> Any:
    """As JSON, in which each object is a dict with its `kind`. Arrays are set aside."""

    def each(values: Any) -> list[Any]:
        return [_pack(own, arrays) for own in values]

    kind = type(value).__name__
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if _CLASSES.get(kind) is type(value):
        given = {own.name: _pack(getattr(value, own.name), arrays) for own in dataclasses.fields(value)}
        return {"kind": kind, "arguments": given}
    if sparse.issparse(value):
        own = sparse.csr_array(value)
        return {"kind": "sparse", "parts": each([own.data, own.indices, own.indptr, own.shape])}
    if isinstance(value, shapely.Geometry):
        return {"kind": "geometry", "wkb": value.wkb_hex}
    if hasattr(value, "geometry"):
        return _pack(list(value.geometry), arrays)
    if plain.is_table(value):
        return {"kind": "dict", "parts": each([list(value), [value[key] for key in value]])}
    if isinstance(value, list | tuple | set | range):
        return {"kind": "tuple" if isinstance(value, tuple) else "list", "parts": each(value)}
    if hasattr(value, "__array__") or isinstance(value, date):
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else np.asarray(value)
        if array.dtype.kind == "O" and array.ndim == 0:
            array = labels(array[None], "a date").reshape(())
        if array.dtype.kind == "O":
            return _pack(array.tolist(), arrays)
        arrays.append(array)
        return {"kind": "array", "number": len(arrays) - 1}
    is_prior = not hasattr(value, "parameters")
    return {"kind": "prior" if is_prior else "own", "name": kind}


def _unpack(value: Any, archive: zipfile.ZipFile) -> Any:
    if not isinstance(value, Mapping):
        return value
    parts = [_unpack(own, archive) for own in value.get("parts", ())]
    match value["kind"]:
        case "array":
            return np.load(BytesIO(archive.read(f"{value['number']}.npy")), allow_pickle=False)[()]
        case "list":
            return parts
        case "tuple":
            return tuple(parts)
        case "dict":
            return dict(zip(*parts, strict=True))
        case "sparse":
            found = sparse.csr_array(tuple(parts[:3]), parts[3])
            found.check_format()
            return found
        case "geometry":
            return shapely.from_wkb(value["wkb"])
        case "prior":
            return _absent_prior
        case "own":
            raise InputError(f"the posterior has your own {value['name']}: give load_posterior the model too")
    return _CLASSES[value["kind"]](
        **{name: _unpack(own, archive) for name, own in value["arguments"].items()}
    )


def _absent_prior(value: float) -> float:
    """Stands for a function, which only the search needed."""
    raise InputError("a prior that is a function is not stored: build the model again to fit it")
