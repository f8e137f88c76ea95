"""Bringing state that an earlier release saved up to the present format."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchbayes.compat.outliers import Typical
from torchbayes.core.aliases import Saved
from torchbayes.core.records import Record, unpack
from torchbayes.families import Family, Statistics, Summary
from torchbayes.inference.normal import Normal
from torchbayes.inference.stream.steps import Stream
from torchbayes.partitions import DirichletProcess

#: Raise this, and add a step and fixtures, whenever the meaning of saved state changes.
FORMAT_VERSION = 5
#: The records that had other names up to format 4, with those of their fields that had.
RENAMED: dict[str, tuple[str, dict[str, str]]] = {
    "Clustering": ("Posterior", {"bound": "elbo", "frozen": "past"}),
    "ClusteringReference": ("Reference", {}),
    "ClusteringSample": ("Sample", {}),
    "Reel": ("TraceBuffer", {"frames": "draws"}),
    "Stream": ("WindowedStream", {"frozen": "past"}),
    "Search": ("Search", {"clustering": "posterior"}),
}
#: Up to format 3, only these words in a fit's warnings say that it did not converge.
UNCONVERGED = ("not converged", "was stopped", "chains disagree")
OLD_SAMPLER = (
    "These chains come from an earlier release, whose sampler learned less of the prior. Their "
    "draws can be used, but not continued; fit the model again."
)

Fields = dict[str, Saved]


class WindowedStream(Record):
    """A stream of formats 1 to 4."""

    prior: Family
    statistics: Summary
    seen: int


def restore(outline: Saved, tensors: Mapping[str, Tensor | None], version: Saved) -> Saved:
    """The state of a model or a run that was packed in format ``version``, as it is held now."""
    require_known_format(version)
    state = unpack(outline if version > 4 else _renamed(outline), tensors)
    for first_without, step in STEPS:
        if version < first_without:
            state = _everywhere(state, step)
    return state


def format_of(snapshot: Mapping[str, Saved]) -> int:
    """The snapshot of a run did not state its format at first."""
    return snapshot.get("format", 1)


def require_known_format(version: Saved) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This model has format version {version}, and this torchbayes reads up to "
            f"{FORMAT_VERSION}. Upgrade torchbayes to open it."
        )


def _renamed(outline: Saved) -> Saved:
    if isinstance(outline, list):
        return [_renamed(item) for item in outline]
    if not isinstance(outline, dict) or "fields" not in outline:
        return outline
    record, names = RENAMED.get(outline.get("record", ""), (outline.get("record"), {}))
    fields = {names.get(name, name): _renamed(item) for name, item in outline["fields"].items()}
    return {"fields": fields} if record is None else {"record": record, "fields": fields}


def _before_partition_priors(record: str | None, fields: Fields) -> None:
    """Format 1 held a bare concentration, and knew nothing of copied rows."""
    if record in ("Chain", "Draw") and {"alpha", "statistics"} <= fields.keys():
        fields["partition"] = DirichletProcess(fields.pop("alpha"))
    if record is None and {"concentration", "statistics"} <= fields.keys():
        fields["process"] = DirichletProcess(fields.pop("concentration"))
    if record is None and {"reels", "sweeps"} <= fields.keys():
        fields["buffers"] = fields.pop("reels")


def _fit_with_optional_keys(record: str | None, fields: Fields) -> None:
    if record is not None or not {"batch", "n_features", "notes"} <= fields.keys():
        return
    sets = math.prod(fields["batch"])
    is_doubtful = any(words in note for note in fields["notes"] for words in UNCONVERGED)
    defaults: Fields = {"kinds": None, "sparse": False, "projection": None, "calibration": None}
    defaults["converged"] = torch.full((sets,), not is_doubtful, device="cpu")
    if "sampling" in fields:
        defaults |= {"digest": None, "places": None}
        if "normals" in fields["sampling"]["buffers"]:
            n_rows = torch.full((sets,), float(fields["n_rows"])).double()
            widening = _widening(fields.pop("effective_rows", n_rows), fields["n_features"])
            defaults |= {"imputing": None, "widening": widening}
    fields.update(defaults | fields)
    if not isinstance(fields.get("normal"), Record):
        fields.pop("normal", None)


def _widening(n_rows: Tensor, dim: int) -> Tensor:
    """An ``IncompleteNormal`` made up by this factor for Jeffreys' prior being too sure."""
    leverage = (dim - 1) / (n_rows - dim).clamp(min=dim / 2)
    return 1 + leverage + leverage.square()


def _run_with_optional_keys(record: str | None, fields: Fields) -> None:
    """A mixture's chain that does not say that it ``learns_all`` is from formats 1 to 3."""
    if record == "Posterior":
        fields.pop("past", None)
    if record is None and {"ascent", "iterations"} <= fields.keys():
        fields.setdefault("unseen", 0)
    if record is None and {"chain", "sweeps"} <= fields.keys():
        chain = fields["chain"]
        is_conjugate = isinstance(chain, Record) and hasattr(chain, "base")
        is_old = is_conjugate and not chain.__dict__.pop("learns_all", False)
        fields.setdefault("method", None)
        fields["refusal"] = OLD_SAMPLER if is_old else None


def _draws_without_occupancy(record: str | None, fields: Fields) -> None:
    """Up to format 4, only a component's weight said whether it was in use in a draw."""
    if record == "Draw" and "mixture" in fields:
        fields["has_rows"] = torch.ones_like(fields["mixture"].log_weights, dtype=torch.bool)


def _clustering_with_optional_keys(record: str | None, fields: Fields) -> None:
    """In format 2 a ``Clustering`` kept no rows, and summed its profile over a sample alone."""
    if record == "Reference":
        fields.setdefault("cells", None)
    if record is None and {"priority", "seen"} <= fields.keys():
        none = {"novel_x": fields["x"][:, :0], "novel_weights": fields["weights"][:, :0]}
        fields.update(none | {"surprises": 0} | fields)
    if record is not None or not {"trees", "chosen"} <= fields.keys():
        return
    members = range(len(fields["trees"]))
    for member, profile in enumerate(fields["profiles"]):
        if profile is not None and vars(profile).get("counts") is None:
            is_inlier = ~fields["chosen"].aside[member, : len(profile.overlap)]
            sums, counts = profile.sums * is_inlier[:, None], profile.overlap.sum(1) * is_inlier
            fields["profiles"][member] = profile.replace(sums=sums, counts=counts)
    typical: Typical | None = fields.pop("typical", None)
    fields["outlier_scores"] = [None if typical is None else typical[one] for one in members]
    nothing = [None for _ in members]
    defaults: Fields = {"references": nothing, "known": nothing, "stages": [], "class_names": []}
    defaults |= {"is_numbered": False, "synopses": nothing}
    defaults["changes"] = [[] for _ in members]
    defaults["first_free"] = [int(one.nonzero().max()) + 1 for one in fields["chosen"].weights]
    fields.update(defaults | fields)


def _stream_without_its_window(record: str | None, fields: Fields) -> None:
    """Up to format 4 a stream kept its latest rows. Each of its clusters now becomes a cell."""
    old = fields.get("stream")
    if record is not None or not isinstance(old, WindowedStream):
        return
    statistics, seen = old.statistics, old.seen
    if "count" in fields:  # it is the layer, which kept its counters apart
        width = len(fields["count"])
        statistics, seen = statistics.widened(width)[:, :width], 0
        n_rows = int(fields["progress"][1]) if "progress" in fields else old.seen
        fields["progress"] = torch.tensor([n_rows, n_rows], device=fields["count"].device)
        fields["tally"] = fields["count"].new_zeros(4)
    fields["stream"] = Stream.of(old.prior, statistics, seen)


def gaussian_from_em(fit: Fields) -> Fields:
    """Up to format 4, a ``Gaussian`` held the estimate of a Student-t's EM."""
    if "estimate" not in fit:
        return fit
    rest = {name: value for name, value in fit.items() if name not in ("estimate", "mass")}
    one, count = fit["estimate"][:, 0], fit["mass"]
    spread = one.scale.diagonal(0, 1, 2).sqrt()
    statistics = Statistics(count, one.loc, one.scale * count[:, None, None])
    normal = Normal(statistics, one.loc - spread, one.loc + spread, 0 * count, 0 * spread)
    return {**rest, "normal": normal}


#: Each step changes, in place, the fields of one record (by its name) or of one dict (None).
Step = Callable[[str | None, Fields], None]
#: The steps in order, each after the first format that has no need of it. The pickles of formats 1
#: to 3 do not say which they have and count as 1, so a step must leave later states alone.
STEPS: list[tuple[int, Step]] = [
    (2, _before_partition_priors),
    (5, _stream_without_its_window),
    (5, _fit_with_optional_keys),
    (5, _run_with_optional_keys),
    (5, _draws_without_occupancy),
    (5, _clustering_with_optional_keys),
]


def _everywhere(value: Saved, step: Step) -> Saved:
    if isinstance(value, list):
        return [_everywhere(item, step) for item in value]
    if not isinstance(value, Record | dict):
        return value
    contents = vars(value) if isinstance(value, Record) else value
    fields = {name: _everywhere(item, step) for name, item in contents.items()}
    step(value.stored_name if isinstance(value, Record) else None, fields)
    return value.unchecked(**fields) if isinstance(value, Record) else fields
