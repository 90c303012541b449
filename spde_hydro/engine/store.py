"""Stored posteriors: a zip of JSON and NumPy arrays, with no code in it.

It holds the arguments with which the model was built, the data and the hyperparameters' design. Those
arguments are public, so later releases can build the model again.
"""

import dataclasses
import inspect
import json
import zipfile
import zlib
from collections.abc import Iterable, Mapping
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
from spde_hydro.engine.components.base import Component, Effects
from spde_hydro.engine.conditional import LatentConditional
from spde_hydro.engine.hurdle import Hurdle, HurdlePosterior
from spde_hydro.engine.likelihoods import composite, continuous, counts, cox, extremes, tweedie
from spde_hydro.engine.mixture import LatentMixture
from spde_hydro.engine.model import LatentModel
from spde_hydro.engine.observed import ObservedModel
from spde_hydro.engine.posterior import LatentPosterior
from spde_hydro.errors import InputError, listed
from spde_hydro.fields import matern, priors
from spde_hydro.inference.exploration import HyperPosterior
from spde_hydro.inference.hyper_marginals import HyperMarginals
from spde_hydro.mesh import mesh, sphere

FORMAT = "spde-hydro posterior"
VERSION = 2


def _storable_classes() -> dict[str, type]:
    """The classes that a file may name: the public dataclasses of the modules that build a model."""
    components = (areal, field, plain, scaled, series, smooth)
    likelihoods = (composite, continuous, counts, cox, extremes, tweedie)
    classes: dict[str, type] = {
        "LatentModel": LatentModel,
        "HyperPosterior": HyperPosterior,
        "HyperMarginals": HyperMarginals,
    }
    for module in (*components, *likelihoods, matern, mesh, sphere, priors, given):
        for name, member in inspect.getmembers(module, inspect.isclass):
            is_defined_there = member.__module__ == module.__name__
            if dataclasses.is_dataclass(member) and is_defined_there and not name.startswith("_"):
                classes[name] = member
    return classes


_CLASSES = _storable_classes()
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
    if not all(part._mixture.has_modes for part in parts):
        raise InputError("this posterior has no mode, so it could not be opened again: see the fit's warning")
    arrays: list[np.ndarray] = []
    packed = []
    for part in parts:
        packed.append({name: _pack(value, arrays) for name, value in _contents(part).items()})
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
    models = _given_models(model)
    version, parts = _read(path, with_models=not models)
    if models and len(models) != len(parts):
        raise InputError(f"{path} was not fitted with this kind of model")
    posteriors = []
    for k, contents in enumerate(parts):
        fitted_model = models[k] if models else contents["model"]
        if version == 1:
            components = [_with_even_knots(component) for component in fitted_model.components]
            fitted_model = dataclasses.replace(fitted_model, components=components)
        posterior = _restore_posterior(fitted_model, contents)
        if models:  # the user's model must reproduce the stored predictor
            mean, variance = posterior._mixture.points[0].moments
            if (abs(mean - contents["predictor"]) > 0.02 * np.sqrt(variance) + 1e-9).any():
                raise InputError(f"{path} was fitted with another model than the one given")
        posteriors.append(posterior)
    return posteriors[0] if len(posteriors) == 1 else HurdlePosterior(*posteriors)


def _contents(posterior: LatentPosterior) -> dict[str, object]:
    """The values that are stored for one posterior, by name.

    The stored model has the components as they were adapted to the data, with the knots of any smooth.
    """
    mixture = posterior._mixture
    observed = mixture.conditional.observed
    model = observed.model
    return {
        "model": LatentModel(
            observed.components, model.likelihood, offset=model.offset, mean_of_exp=model.mean_of_exp
        ),
        "y": observed.y,
        "weights": observed.weights,
        "hyper": mixture.hyper,
        "marginals": posterior._marginals,
        "is_skewed": mixture.is_skewed,
        "predictor": mixture.points[0].moments.mean,
    }


def _given_models(model: LatentModel | Hurdle | None) -> list[LatentModel]:
    """The latent models in a user's `model`: two for a `Hurdle`, one for a `LatentModel`, none for None."""
    if model is None:
        return []
    if isinstance(model, Hurdle):
        return list(model._models())
    return [model]


def _read(path: str | Path, with_models: bool) -> tuple[int, list[dict[str, Any]]]:
    """Read a stored file's format version, and the contents of each posterior in it.

    A hurdle model's file has two posteriors. Without `with_models`, the stored models are skipped.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read("manifest.json"))
            if manifest["format"] != FORMAT:
                raise InputError(f"{path} is no posterior: a runoff fit opens with load_fit")
            if manifest["version"] > VERSION:
                raise InputError(f"{path} was stored by a later release: upgrade spde-hydro")
            parts = []
            for part in manifest["parts"]:
                if not with_models:
                    part.pop("model", None)  # it may hold the user's own classes, which cannot be unpacked
                parts.append({name: _unpack(packed, archive) for name, packed in part.items()})
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"cannot read {path} as a stored posterior: {error}") from None
    return manifest["version"], parts


def _with_even_knots(component: Effects | Component) -> Effects | Component:
    """The component as version 1 built it: with a smooth's knots evenly spaced over all its rows."""
    if isinstance(component, scaled.VaryingSlope | scaled.Shared):
        return dataclasses.replace(component, component=_with_even_knots(component.component))
    if isinstance(component, smooth.Smooth):
        covariate = floats(component.covariate)
        knots = np.linspace(covariate.min(), covariate.max(), component.size - 2)
        return dataclasses.replace(component, knots=knots)
    return component


def _restore_posterior(model: LatentModel, contents: dict[str, Any]) -> LatentPosterior:
    """Build a posterior from its stored contents, without searching for the hyperparameters again.

    A file of format version 1 lacks the keys `marginals` and `is_skewed`. Its posterior keeps the stored
    intervals and gets no correction for skewness, so that it gives the numbers that it gave when it was
    stored.
    """
    hyper = contents["hyper"]
    observed = ObservedModel.of(model, contents["y"], contents["weights"], backend="auto")
    free = list(observed.estimated)
    if free != list(hyper.names):
        raise InputError(
            f"the stored posterior is of {listed(hyper.names)}, but the model estimates {listed(free)}"
        )
    observed = dataclasses.replace(observed, guess=contents["predictor"])
    conditional = LatentConditional(observed, hyper.values())
    mixture = LatentMixture(conditional, hyper, is_skewed=contents.get("is_skewed", False))
    return LatentPosterior(mixture, _modes=None, _stored_marginals=contents.get("marginals"))


def _pack(value: Any, arrays: list[np.ndarray]) -> Any:
    """Turn a value into JSON, where each object is a dict with its `kind`. Arrays are added to `arrays`."""

    def of_parts(kind: str, parts: Iterable[object]) -> Any:
        return {"kind": kind, "parts": [_pack(part, arrays) for part in parts]}

    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    class_name = type(value).__name__
    if dataclasses.is_dataclass(value) and _CLASSES.get(class_name) is type(value):
        names = [argument.name for argument in dataclasses.fields(value)]
        arguments = {name: _pack(getattr(value, name), arrays) for name in names}
        return {"kind": class_name, "arguments": arguments}
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        return of_parts("sparse", [matrix.data, matrix.indices, matrix.indptr, matrix.shape])
    if isinstance(value, shapely.Geometry):
        return {"kind": "geometry", "wkb": value.wkb_hex}
    if isinstance(value, given.Frame):
        return of_parts("frame", [dict(value), value.index, value.in_degrees])
    if isinstance(value, Mapping):
        return of_parts("dict", [list(value), list(value.values())])
    is_users_class = hasattr(value, "parameters")  # as a component and a likelihood both have
    if isinstance(value, list | tuple) and not is_users_class:
        return of_parts("tuple" if isinstance(value, tuple) else "list", value)
    if isinstance(value, np.ndarray | np.generic):
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else np.asarray(value)
        if array.dtype.kind == "O":
            return of_parts("objects", [array.ravel().tolist(), array.shape])
        arrays.append(array)
        return {"kind": "array", "number": len(arrays) - 1}
    # What is left is code, of which only the name is stored: a user's own class, or a prior's function.
    return {"kind": "own" if is_users_class else "prior", "name": class_name}


def _unpack(packed: Any, archive: zipfile.ZipFile) -> Any:
    """Build a value from its JSON, with its arrays read from the `archive`."""
    if not isinstance(packed, Mapping):
        return packed
    parts = [_unpack(part, archive) for part in packed.get("parts", ())]
    match packed["kind"]:
        case "array":
            array = np.load(BytesIO(archive.read(f"{packed['number']}.npy")), allow_pickle=False)
            return array[()]  # a single date comes back as a scalar
        case "list":
            return parts
        case "tuple":
            return tuple(parts)
        case "dict":
            keys, values = parts
            return dict(zip(keys, values, strict=True))
        case "frame":
            return given.Frame(*parts)
        case "objects":
            entries, shape = parts
            return np.fromiter(entries, object).reshape(shape)
        case "sparse":
            entries, indices, row_starts, shape = parts
            matrix = sparse.csr_array((entries, indices, row_starts), shape)
            matrix.check_format()
            return matrix
        case "geometry":
            return shapely.from_wkb(packed["wkb"])
        case "prior":
            return _absent_prior
        case "own":
            raise InputError(
                f"the posterior has your own {packed['name']}: give load_posterior the model too"
            )
    arguments = {name: _unpack(argument, archive) for name, argument in packed["arguments"].items()}
    if packed["kind"] == "CoxProcess":
        arguments.setdefault("at_nodes", True)  # files of version 1 lack it, and integrated at the nodes
    return _CLASSES[packed["kind"]](**arguments)


def _absent_prior(value: float) -> float:
    """Stand in for a prior that was a function, which only the search needed and which is not stored."""
    raise InputError("a prior that is a function is not stored: build the model again to fit it")
