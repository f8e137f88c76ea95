"""Model files: tensors and plain values, with a format version and no code."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Mapping

import torch

from torchbayes import models, nn
from torchbayes.clustering.model import Clustering
from torchbayes.compat.formats import FORMAT_VERSION, require_known_format, restore
from torchbayes.core.aliases import Saved, UserObject
from torchbayes.core.records import pack
from torchbayes.engine.stateful import library_class
from torchbayes.io.writing import replacing
from torchbayes.models.bases.model import CLASSES, from_values, values_to_save

#: The key of the model in a model file, and in a checkpoint of Lightning or the command line.
KEY = "torchbayes"
#: Marks an option that is itself a model.
MODEL_OPTION = "torchbayes_model"
#: The modules that can be saved besides the models.
MODULES: dict[str, type] = {
    kind.__name__: kind for kind in (nn.DPMixtureLayer, nn.GaussianClassifier, nn.GaussianRegressor)
}
Saveable = models.Model | nn.DPMixtureLayer | nn.GaussianClassifier | nn.GaussianRegressor


def save(model: Saveable, path: str | os.PathLike[str], *, rows: bool = False) -> None:
    """Write a model, fitted or not, the layer or a head. It holds none of their rows.

    An existing file is replaced only once the new is whole.

    Args:
        model: what to save.
        path: the file to write.
        rows: whether a ``Clustering`` keeps its sample of the rows. It needs that for ``split`` and
            ``partial_fit``, and for the doubt and the rules after ``cut`` or ``merge``.
    """
    if not isinstance(model, (models.Model, *MODULES.values())):
        raise TypeError(
            f"save takes a torchbayes model and then a path, not {type(model).__name__}."
        )
    write({KEY: describe(model, rows)}, path)


def load(
    path: str | os.PathLike[str], *, device: str | torch.device = "cpu", **code: UserObject
) -> models.Model:
    """Read a model file, or the model in a checkpoint. No code in the file is ever run.

    So a model's functions, such as ``likelihood=``, are passed again by name.
    """
    contents = read(path)
    if not isinstance(contents, dict) or not isinstance(contents.get(KEY), dict):
        raise ValueError(
            f"{path} holds no torchbayes model; pass a file written by torchbayes.save."
        )
    model = rebuild(contents[KEY]).to(device)
    owner = (model.fixed_mixture if isinstance(model, Clustering) else None) or model
    for name, function in code.items():
        if name not in owner.options():
            raise TypeError(f"A {type(owner).__name__} takes no {name}; leave that out.")
        setattr(owner, name, function)
    return model


def describe(model: Saveable, rows: bool = False) -> dict[str, Saved]:
    tensors: dict[str, torch.Tensor] = {}
    options = {name: _saved_option(value) for name, value in model.options().items()}
    state = model._whole_state() if rows and isinstance(model, Clustering) else model.state_dict()
    return {
        "format": FORMAT_VERSION,
        "class": library_class(model).__name__,
        "options": pack(options, tensors),
        "option_tensors": tensors,
        "state": dict(state),
        "calls": getattr(model, "draw_count", 0),
        "training": model.training,
    }


def _saved_option(value: object) -> object:
    """A model becomes plain values. A function is left out, as files hold no code."""
    if isinstance(value, models.Model):
        return {MODEL_OPTION: values_to_save(value.as_values())}
    return None if callable(value) else value


def _loaded_option(value: Saved) -> Saved:
    is_model = isinstance(value, dict) and MODEL_OPTION in value
    return from_values(value[MODEL_OPTION]) if is_model else value


def rebuild(description: dict[str, Saved]) -> models.Model:
    require_known_format(description.get("format"))
    if description.get("class") not in CLASSES | MODULES:
        raise ValueError(
            f"The file holds an unknown model, {description.get('class')!r}; upgrade torchbayes."
        )
    try:
        options = restore(
            description["options"], description["option_tensors"], description["format"]
        )
        model = (CLASSES | MODULES)[description["class"]](
            **{name: _loaded_option(value) for name, value in options.items()}
        )
        model.load_state_dict(description["state"])
        if isinstance(model, models.Model):
            model.draw_count = description["calls"]
        model.train(description.get("training", True))
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"The saved model is incomplete ({error}); save it again.") from None
    return model


def write(contents: Mapping[str, object], path: str | os.PathLike[str]) -> None:
    checked = torch.serialization.get_crc32_options()
    torch.serialization.set_crc32_options(True)  # reading insists on the checksums
    try:
        with replacing(path) as file:
            torch.save(contents, file)
    except RuntimeError as error:  # PyTorch wraps the system's error in one of its own
        if not isinstance(error.__context__, OSError):
            raise
        raise OSError(f"{path} cannot be written ({error.__context__.strerror}).") from None
    finally:
        torch.serialization.set_crc32_options(checked)


def read(path: str | os.PathLike[str]) -> Saved:
    """The tensors and plain values in a PyTorch file, after checking its checksums."""
    with open(path, "rb") as file:
        try:
            intact = zipfile.ZipFile(file).testzip() is None
        except Exception:  # damage shows up as many kinds of error
            intact = False
        if not intact:
            raise ValueError(
                f"{path} is truncated, damaged or not a PyTorch file; copy or save it again."
            )
        file.seek(0)
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except Exception:
            raise ValueError(
                f"{path} holds more than tensors and plain values, and is refused because loading "
                "it could run code. Save models with torchbayes.save, and data as one tensor."
            ) from None
