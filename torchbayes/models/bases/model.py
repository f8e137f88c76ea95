"""What every model shares: options, fitted state, and how it describes itself."""

from __future__ import annotations

import html
import inspect
import math
import warnings
from typing import TYPE_CHECKING, Self, TypedDict, cast

import numpy as np
import torch
from torch import Generator, Tensor

from torchbayes.core import checks, draws, wording
from torchbayes.core.aliases import Options, Saved, UserNumbers, UserRows
from torchbayes.core.records import pack, unpack
from torchbayes.data import frames, inputs, sources, sparse
from torchbayes.data.prepared import Data, prepare, prepare_any
from torchbayes.data.sources import Shard
from torchbayes.engine.run import Run, Snapshot
from torchbayes.engine.stateful import Stateful, library_class
from torchbayes.inference.algorithm import Algorithm, Fit, Monitored
from torchbayes.models import members
from torchbayes.report import callbacks, reporting
from torchbayes.report.reporting import Logger

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Data sets of a batch that a summary lists.
SUMMARY_SETS = 3
#: And its features.
SUMMARY_FEATURES = 40
#: The library's models, by the names that files know them by.
CLASSES: dict[str, type[Model]] = {}


#: A model as plain values: its class, its options, and any fitted state.
ModelValues = TypedDict("ModelValues", {"class": str, "options": Options, "fit": Saved})


class Model(Stateful):
    """A model that is fitted in steps. Leading dimensions of the data are independent data sets.

    Its first members are for users. Those from :meth:`prepare` on are what the fit loop, Lightning,
    model files and the command line ask of it, and may change between releases.
    """

    #: Whether it takes categories and sparse rows, and not only dense numbers.
    _takes_tables = False
    _has_warned = False

    def __init_subclass__(cls, registered: bool = True) -> None:
        """The library's classes can be named in files, unless they are bases and opt out."""
        super().__init_subclass__()
        if registered and cls.__module__.startswith("torchbayes."):
            CLASSES[cls.__name__] = cls

    def __init__(self, seed: int | None = None) -> None:
        super().__init__()
        self.seed = None if seed is None else checks.whole("seed", seed, 0)
        #: How often the model's own random stream has been drawn from since the fit.
        self.draw_count = 0

    def fit(
        self,
        x: UserRows,
        *,
        sample_weight: UserNumbers = None,
        logger: Logger | None = None,
        progress: bool = False,
    ) -> Self:
        """Fit afresh, and return the model. A call that fails leaves it as it was.

        Args:
            x: rows (*batch, N, D), with NaN for missing cells: a tensor, array, data frame or
                list, a DataLoader, a memory-mapped array, or a :class:`Shard` of any of these.
            sample_weight: (*batch, N), how many times each row counts.
            logger: any Lightning logger, or a ``SummaryWriter``.
            progress: whether to show a progress bar.
        """
        self._warn_of_gradients(x)
        self.fit_prepared(self.prepare(x, sample_weight), logger, progress)
        return self

    def __getitem__(self, index: int | tuple[int, ...]) -> Self:
        """The model of one data set of a batch, as if it had been fitted alone.

        Args:
            index: its place in the batch: a number, or one for each dimension of the batch.
        """
        fit = self.fitted
        member = members.flat_index(index, fit["batch"])
        model = library_class(self)(**self._member_options(member))
        history = members.select_history(fit, member)
        model._write({**self._member_state(member), "batch": [], "history": history})
        return model

    @property
    def history(self) -> dict[str, Tensor]:
        """Each monitored quantity by iteration, (iterations, ...)."""
        return self.fitted["history"]

    @property
    def converged(self) -> Tensor:
        """Whether each data set's fit (*batch,) ran to its end without a doubt about that.

        A search or EM must have met its tolerance, and a sampler's chains must agree. A stream has
        no such test, and counts as converged.
        """
        return self._shaped(self.fitted["converged"])

    @property
    def columns(self) -> list[str] | None:
        """The names of the features, if the model was fitted on a data frame."""
        return self._part("columns")

    def summary(self) -> str:
        """A readable table of the fit, followed by any warnings that it gave."""
        state = self.fitted
        sets = math.prod(state["batch"])
        lines = [f"{type(self).__name__}: {self._headline()}"]
        if state["columns"]:
            lines.append(f"features: {wording.list_first(state['columns'], SUMMARY_FEATURES)}")
        for member in range(min(sets, SUMMARY_SETS)):
            if state["batch"]:
                lines.append(f"data set {member} of {sets}")
            lines.append(self._table(member))
        return "\n".join([*lines, *(f"Warning: {note}" for note in state["notes"])])

    def plot(self, x: UserRows) -> Figure:
        """A matplotlib figure of the fit over rows ``x``; for a batch, of the first data set."""
        return self.figure(self.first_rows(x))

    def first_rows(self, x: UserRows) -> Tensor:
        """For figures: the first data set of ``x`` as float64 rows (N, D)."""
        x = self._rows(x).detach()
        return x.reshape(-1, *x.shape[-2:])[0].double()

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return f"<pre>{html.escape(self.summary() if self.is_fitted else repr(self))}</pre>"

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options().items())

    # Fitting.

    def prepare(
        self, x: UserRows, sample_weight: UserNumbers, device: torch.device | None = None
    ) -> Data:
        """The checked input of a fit."""
        check = prepare_any if self._takes_tables else prepare
        return check(x, sample_weight, self._device_for(x, device))

    def fit_prepared(
        self, data: Data, logger: Logger | None, progress: bool, snapshot: Snapshot | None = None
    ) -> None:
        """Run the model's algorithm to its end, from the start or from a ``snapshot``."""
        logging = [] if logger is None else [callbacks.LogToLogger(self, logger, follows=True)]
        run = Run(self, data, snapshot)
        with callbacks.progress_bar(run, progress) as bar:
            run.complete([*logging, bar])

    def _device_for(self, x: UserRows, device: torch.device | None) -> torch.device | None:
        """Data that has no device of its own goes to the one that the model was sent to."""
        rows = x.x if isinstance(x, Shard) else x
        has_device = isinstance(
            rows[0] if isinstance(rows, list | tuple) and rows else rows, Tensor
        )
        return self._home if device is None and not has_device else device

    def _warn_of_gradients(self, x: UserRows) -> None:
        if (
            isinstance(x, Tensor)
            and x.requires_grad
            and torch.is_grad_enabled()
            and not self._has_warned
        ):
            self._has_warned = True
            # Not a FitWarning: the result is sound, and only the gradient is missing.
            warnings.warn(
                "fit passes no gradient to x. For a fit that does, use torchbayes.nn.fit_mixture "
                "or fit_student_t; otherwise pass x.detach().",
                stacklevel=3,
            )

    def algorithm(self, data: Data) -> Algorithm:
        """This model's algorithm, set up for ``data``."""
        raise NotImplementedError

    def projector_labels(self, rows: Tensor) -> Tensor | None:
        """The rows' labels (N,), if they are embeddings that TensorBoard's projector should get."""
        return None

    def unfitted_copy(self) -> Self:
        """An unfitted model with these options, whose fit leaves this one alone."""
        twin = object.__new__(type(self))
        twin.__setstate__({**self._attributes(), "_buffers": {}, "_outline": None})
        return twin

    def _more(self, x: UserRows, sample_weight: UserNumbers, whole: bool = False) -> Data:
        """Further rows for a fitted model. Unless they are the ``whole`` data, they may be none."""
        state = self.fitted
        x = x if sources.is_streamed(x) else inputs.match_columns(x, state["columns"])
        device = next(self.buffers()).device
        if self._takes_tables:
            data = prepare_any(x, sample_weight, device, whole, state["kinds"])
        else:
            data = prepare(x, sample_weight, device, whole)
        if (list(data.batch), data.n_features) != (state["batch"], state["n_features"]):
            raise ValueError(
                f"The model has batch shape {tuple(state['batch'])} and {state['n_features']} "
                f"features, but x has {data.batch} and {data.n_features}. Pass rows of shape "
                "(*batch, N, D), even for one row."
            )
        return data

    # Descriptions of the fit.

    def scalars(self, monitored: Monitored) -> dict[str, float]:
        """What a logger gets of one step's values."""
        return {name: float(value.double().mean()) for name, value in monitored.items()}

    def final_scalars(self) -> dict[str, float]:
        """What a logger gets at the end."""
        return {}

    def _headline(self) -> str:
        return self._size()

    def _size(self) -> str:
        state = self.fitted
        rows = state["n_rows"]
        dim = state["n_features"]
        return f"{wording.count_of(rows, 'row')}, {wording.count_of(dim, 'feature')}"

    def _table(self, member: int) -> str:
        raise NotImplementedError

    def figure(self, x: Tensor) -> Figure:
        """The first data set's fit over checked rows (N, D)."""
        raise NotImplementedError

    def _feature_table(self, **columns: Tensor) -> str:
        names = self.columns or [f"x{index}" for index in range(self.fitted["n_features"])]
        return reporting.table(
            ["feature", *columns],
            list(zip(names, *columns.values(), strict=False))[:SUMMARY_FEATURES],
        )

    # State.

    @property
    def is_fitted(self) -> bool:
        return self._outline is not None

    @property
    def fitted(self) -> Fit:
        """The fitted state, whose tensors are the buffers themselves."""
        self._require_fit()
        return self._read()

    def _part(self, name: str) -> Saved:
        """``fitted[name]``, without the time that reading all the rest takes."""
        self._require_fit()
        return unpack(self._outline["fields"][name], self._buffers)

    def _require_fit(self) -> None:
        if not self.is_fitted:
            raise checks.NotFittedError(
                f"This {type(self).__name__} is not fitted; call fit first."
            )

    def takes_few_steps(self) -> bool:
        """Whether a fit to few rows is quick even without the kernels."""
        return True

    def adopt(self, fit: Fit, data: Data) -> None:
        """Make ``fit``, which an algorithm found for ``data``, the model's state."""
        layout = {
            "batch": list(data.batch),
            "columns": data.columns,
            "n_rows": data.rows.size,
            "n_features": data.n_features,
            "kinds": data.kinds,
            "sparse": bool(data.words),
            "dtype": str(data.dtype).removeprefix("torch."),
        }
        converged = torch.ones(data.rows.shape[0], dtype=torch.bool, device=data.rows.device)
        whole = cast(Fit, {**layout, "projection": None, "converged": converged, **fit})
        self._write(self._completed(whole, data))
        self.draw_count = 0

    def _completed(self, fit: Fit, data: Data) -> Fit:
        """The state with whatever the model adds to its algorithm's results."""
        return fit

    def options(self) -> Options:
        """The constructor's arguments. One that shares a result's name is kept as ``fixed_*``."""
        names = list(inspect.signature(library_class(self).__init__).parameters)[1:]
        attributes = vars(self)
        return {name: attributes.get(f"fixed_{name}", attributes.get(name)) for name in names}

    def _member_state(self, member: int) -> Fit:
        """The fitted state of one data set of the batch."""
        return members.select(self.fitted, member)

    def _member_options(self, member: int) -> Options:
        return members.select_options(self.options(), self.fitted["batch"], member)

    def as_values(self) -> ModelValues:
        """The class, options and fit as values that another model's state can hold."""
        fit = self._read() if self.is_fitted else None
        options = {name: None if callable(v) else v for name, v in self.options().items()}
        return {"class": library_class(self).__name__, "options": options, "fit": fit}

    def _shaped(self, value: Tensor) -> Tensor:
        """(B, ...) as (*batch, ...)."""
        return value.reshape((*self._part("batch"), *value.shape[1:]))

    def _rows(self, x: UserRows) -> Tensor:
        """New rows (..., N, D), with the fitted features in the fitted order."""
        state = {name: self._part(name) for name in ("n_features", "columns", "kinds")}
        if sparse.is_sparse(x) and self._takes_sparse():
            if x.shape[-1] != state["n_features"]:
                raise ValueError(
                    f"The model was fitted on {state['n_features']} columns, but these sparse rows "
                    f"have {x.shape[-1]}. Count them with the same vocabulary."
                )
            return sparse.pack(x)
        x = inputs.as_rows(frames.encode(inputs.match_columns(x, state["columns"]), state["kinds"]))
        if x.shape[-1] != state["n_features"]:
            raise ValueError(
                f"The model was fitted on {state['n_features']} features, but x has "
                f"{x.shape[-1]}. Pass rows of shape (N, {state['n_features']}), even for one row."
            )
        return x

    def _takes_sparse(self) -> bool:
        return False

    def _broadcast(self, x: Tensor) -> tuple[int, ...]:
        batch = tuple(self._part("batch"))
        if batch == x.shape[:-2]:
            return batch
        try:
            # NumPy's, since the first call of PyTorch's spends most of a second importing SymPy.
            return np.broadcast_shapes(batch, x.shape[:-2])
        except ValueError:
            raise ValueError(
                f"The model holds a batch {batch} of data sets, but x has batch shape "
                f"{tuple(x.shape[:-2])}. Pass that batch shape, or rows (N, D) for all."
            ) from None

    def _generator(self, seed: int | None, device: torch.device) -> Generator:
        """For draws after the fit: from ``seed``, else the model's own stream, else the global."""
        if seed is not None or self.seed is None:
            return draws.new_generator(draws.resolve_seed(seed), 0, device)
        self.draw_count += 1
        return draws.new_generator(self.seed, -1 - self.draw_count, device)


def from_values(values: ModelValues, history: Monitored | None = None) -> Model:
    """Invert ``as_values``. The model shares the tensors; ``history`` stands in if it has none."""
    model = CLASSES[values["class"]](**values["options"])
    if (fit := values["fit"]) is not None:
        tensors: dict[str, Tensor] = {}
        model._outline = pack({**fit, "history": fit["history"] or history or {}}, tensors)
        model._buffers.update(tensors)
    return model


def values_to_save(values: ModelValues) -> ModelValues:
    """The values without whatever would give rows away."""
    if values["fit"] is None:
        return values
    return {**values, "fit": from_values(values)._fit_to_save(values["fit"])}
