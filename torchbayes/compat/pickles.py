"""The attributes of whole objects that an earlier release pickled. Each function edits them."""

from __future__ import annotations

import inspect

import torch

from torchbayes.core.aliases import Saved

Attributes = dict[str, Saved]


def upgrade_stateful(kind: type, attributes: Attributes, state: Saved) -> None:
    """A model, the layer or a head of the library's class ``kind``, with its migrated ``state``."""
    attributes.pop("_cache", None)
    if "_calls" in attributes:
        attributes["draw_count"] = attributes.pop("_calls")
    if "draw_count" in attributes:
        add_new_options(kind, attributes)
    if kind.__name__ == "GaussianClassifier":
        attributes.pop("_cached", None)
        attributes |= {"components": "auto", "balanced": False}
    if kind.__name__ == "DPMixtureLayer":
        _upgrade_layer(attributes, state)


def add_new_options(kind: type, attributes: Attributes) -> None:
    """A model's or an estimator's options that its release did not have take their defaults."""
    for name, option in inspect.signature(kind).parameters.items():
        if name not in attributes and f"fixed_{name}" not in attributes:
            attributes[name] = option.default


def _upgrade_layer(attributes: Attributes, state: Saved) -> None:
    attributes.setdefault("rank", None)
    attributes.setdefault("_is_auto", False)
    old, prior = vars(attributes.pop("_settings")), state["stream"].prior
    if "alpha" in old:  # format 1 kept its options there, or not at all
        attributes["alpha"] = old["alpha"]
        attributes["covariance"] = "diag" if prior.diagonal else "full"
    attributes["window"] = attributes["_buffers"]["stream_window"].shape[1]
    attributes["prior"] = None if old["learn"] else prior[0, 0]
    attributes |= {"decay": old["decay"], "temperature": 1.0, "_known": None}


def upgrade_frozen_scores(attributes: Attributes) -> None:
    """In format 3 they have no low-rank form, and do not state their width."""
    buffers = attributes["_buffers"]
    attributes.setdefault("is_low_rank", False)
    attributes.setdefault("features", len(buffers.get("basis", buffers["origin"])))


def upgrade_frozen_mixture(attributes: Attributes) -> None:
    """In format 3 its results have the precision of its other buffers."""
    if "like" not in attributes["_buffers"]:
        attributes["_buffers"]["like"] = attributes["_modules"]["density"].origin.new_zeros(())
        attributes["_non_persistent_buffers_set"].add("like")


def upgrade_mixture_fit(attributes: Attributes) -> None:
    """In format 3 it holds its covariances, and has neither a temperature nor a verdict."""
    attributes.pop("covariances", None)
    attributes.setdefault("temperature", torch.ones_like(attributes["elbo"]))
    attributes.setdefault("converged", torch.zeros_like(attributes["elbo"], dtype=torch.bool))
