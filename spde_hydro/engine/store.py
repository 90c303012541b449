"""Stored posteriors: a zip of JSON and NumPy arrays, with no code in it.

It holds the arguments with which the model was built, the data and the hyperparameters' design. Those
arguments are public, so later releases can build the model again.
"""

import dataclasses
import json
import zipfile
import zlib
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from spde_hydro import given
from spde_hydro.arrays import floats
from spde_hydro.atomic import staged_file
from spde_hydro.engine.components import areal, field, plain, scaled, series, smooth
from spde_hydro.engine.conditional import LatentConditional
from spde_hydro.engine.hurdle import Hurdle, HurdlePosterior
from spde_hydro.engine.likelihoods import composite, continuous, counts, cox, extremes, tweedie
from spde_hydro.engine.model import LatentModel
from spde_hydro.engine.posterior import LatentPosterior
from spde_hydro.errors import InputError, listed
from spde_hydro.fields import matern, priors
from spde_hydro.inference.hyper import HyperPosterior
from spde_hydro.inference.hyper_marginals import HyperMarginals
from spde_hydro.mesh import mesh, sphere

FORMAT = "spde-hydro posterior"
VERSION = 2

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
    for module in (*_MODULES, matern, mesh, sphere, priors, given)
    for name, own in vars(module).items()
    if dataclasses.is_dataclass(own) and own.__module__ == module.__name__ and name[0] != "_"
} | {"LatentModel": LatentModel, "HyperPosterior": HyperPosterior, "HyperMarginals": HyperMarginals}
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
            "marginals": part._marginals,
            "is_skewed": part._is_skewed,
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
    models = [] if model is None else list(model._models()) if isinstance(model, Hurdle) else [model]
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read("manifest.json"))
            if manifest["format"] != FORMAT:
                raise InputError(f"{path} is no posterior: a runoff fit opens with load_fit")
            if manifest["version"] > VERSION:
                raise InputError(f"{path} was stored by a later release: upgrade spde-hydro")
            parts = []
            for part in manifest["parts"]:
                if models:
                    part.pop("model", None)  # it may hold the user's own classes, which cannot be unpacked
                parts.append({name: _unpack(packed, archive) for name, packed in part.items()})
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"cannot read {path} as a stored posterior: {error}") from None
    if models and len(models) != len(parts):
        raise InputError(f"{path} was not fitted with this kind of model")
    posteriors = []
    for k, part in enumerate(parts):
        fitted_model = models[k] if models else part["model"]
        if manifest["version"] == 1:
            fitted_model = _as_in_version_1(fitted_model)
        posterior = _restored(fitted_model, part)
        if models:
            _, fitted = posterior._points[0]
            if (abs(fitted.mean - part["predictor"]) > 0.02 * np.sqrt(fitted.variance) + 1e-9).any():
                raise InputError(f"{path} was fitted with another model than the one given")
        posteriors.append(posterior)
    return posteriors[0] if len(posteriors) == 1 else HurdlePosterior(*posteriors)


def _as_in_version_1(thing: Any) -> Any:
    """A model or a part of it, with a smooth's knots evenly spaced over all its rows."""
    if isinstance(thing, LatentModel):
        components = list(map(_as_in_version_1, thing.components))
        return dataclasses.replace(thing, components=components)
    if isinstance(thing, scaled.VaryingSlope | scaled.Shared):
        return dataclasses.replace(thing, component=_as_in_version_1(thing.component))
    if isinstance(thing, smooth.Smooth):
        covariate = floats(thing.covariate)
        return dataclasses.replace(thing, knots=np.linspace(covariate.min(), covariate.max(), thing.size - 2))
    return thing


def _restored(model: LatentModel, part: dict[str, Any]) -> LatentPosterior:
    """Version 1 has no marginals. It keeps the intervals that it had, and gets no skew."""
    hyper = part["hyper"]
    conditional = LatentConditional(model, part["y"], part["weights"], "auto")
    free = [name for name, unknown in conditional.unknowns.items() if not unknown.is_fixed]
    if free != list(hyper.names):
        raise InputError(
            f"the stored posterior is of {listed(hyper.names)}, but the model estimates {listed(free)}"
        )
    conditional.prepare(hyper.values())
    conditional.guess = part["predictor"]
    return LatentPosterior(conditional, hyper, None, part.get("marginals"), part.get("is_skewed", False))


def _pack(value: Any, arrays: list[np.ndarray]) -> Any:
    """As JSON, in which each object is a dict with its `kind`. Arrays are set aside."""

    def each(values: Any) -> list[Any]:
        return [_pack(own, arrays) for own in values]

    kind = type(value).__name__
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if _CLASSES.get(kind) is type(value):
        names = [argument.name for argument in dataclasses.fields(value)]
        arguments = {name: _pack(getattr(value, name), arrays) for name in names}
        return {"kind": kind, "arguments": arguments}
    if sparse.issparse(value):
        own = sparse.csr_array(value)
        return {"kind": "sparse", "parts": each([own.data, own.indices, own.indptr, own.shape])}
    if isinstance(value, shapely.Geometry):
        return {"kind": "geometry", "wkb": value.wkb_hex}
    if isinstance(value, given.Frame):
        return {"kind": "frame", "parts": each([dict(value), value.index, value.in_degrees])}
    if isinstance(value, Mapping):
        return {"kind": "dict", "parts": each([list(value), list(value.values())])}
    if isinstance(value, list | tuple) and not hasattr(value, "parameters"):
        return {"kind": "tuple" if isinstance(value, tuple) else "list", "parts": each(value)}
    if isinstance(value, np.ndarray | np.generic):
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else np.asarray(value)
        if array.dtype.kind == "O":
            return {"kind": "objects", "parts": each([array.ravel().tolist(), array.shape])}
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
        case "frame":
            return given.Frame(*parts)
        case "objects":
            return np.fromiter(parts[0], object).reshape(parts[1])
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
    arguments = {name: _unpack(packed, archive) for name, packed in value["arguments"].items()}
    if value["kind"] == "CoxProcess":
        arguments.setdefault("at_nodes", True)  # as in version 1
    return _CLASSES[value["kind"]](**arguments)


def _absent_prior(value: float) -> float:
    """Stands for a function, which only the search needed."""
    raise InputError("a prior that is a function is not stored: build the model again to fit it")
