"""What every model shares: options, fitted state, and how it describes itself."""

from __future__ import annotations

import copy
import html
import inspect
import math
import warnings
from typing import TYPE_CHECKING, Self, TypedDict

import numpy as np
import torch
from torch import Generator, Tensor

from torchbayes.core import checks, draws, wording
from torchbayes.core.aliases import Options, Saved, UserNumbers, UserRows
from torchbayes.core.records import pack
from torchbayes.data import frames, inputs, sparse
from torchbayes.data.prepared import Data, prepare
from torchbayes.data.sources import Shard
from torchbayes.engine.run import Run, Snapshot
from torchbayes.engine.stateful import Stateful, library_class
from torchbayes.inference.algorithm import Algorithm, Fit, Monitored
from torchbayes.models.bases import members
from torchbayes.report import callbacks, reporting
from torchbayes.report.loggers import Logger

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Data sets of a batch that a summary lists.
SUMMARY_SETS = 3
#: And its features.
SUMMARY_FEATURES = 40
#: Words by which a warning says that a fit did not converge.
UNCONVERGED = ("not converged", "was stopped", "chains disagree")
#: The library's models, by the names that files know them by.
CLASSES: dict[str, type[Model]] = {}


#: A model as plain values: its class, its options, and any fitted state.
ModelValues = TypedDict("ModelValues", {"class": str, "options": Options, "fit": Saved})


class Model(Stateful):
    """A model that is fitted in steps. Leading dimensions of the data are independent data sets."""

    _has_warned = False

    def __init_subclass__(cls, registered: bool = True) -> None:
        """The library's classes can be named in files, unless they are bases and opt out."""
        super().__init_subclass__()
        if registered and cls.__module__.startswith("torchbayes."):
            CLASSES[cls.__name__] = cls

    def __init__(self, seed: int | None = None) -> None:
        super().__init__()
        self.seed = None if seed is None else checks.whole("seed", seed, 0)
        self._calls = 0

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
            logger: any Lightning logger.
            progress: whether to show a progress bar.
        """
        self._warn_of_gradients(x)
        Handle(self).fit(self._prepare(x, sample_weight), logger, progress)
        return self

    def __getitem__(self, index: int | tuple[int, ...]) -> Self:
        """The model of one data set of a batch, as if it had been fitted alone.

        Args:
            index: its place in the batch: a number, or one for each dimension of the batch.
        """
        fit = self._fitted
        member = members.flat_index(index, fit["batch"])
        model = library_class(self)(**self._member_options(member))
        history = members.select_history(fit, member)
        model._write({**self._member_state(member), "batch": [], "history": history})
        return model

    @property
    def history(self) -> dict[str, Tensor]:
        """Each monitored quantity by iteration, (iterations, ...)."""
        return self._fitted["history"]

    @property
    def converged(self) -> Tensor:
        """Whether each data set's fit (*batch,) ran to its end without a doubt about that.

        A search or EM must have met its tolerance, and a sampler's chains must agree. A stream has
        no such test, and counts as converged.
        """
        fit = self._fitted
        if "converged" in fit:
            return self._shaped(fit["converged"])
        # A stream, or a model from a file of format 3 or earlier, has only its warnings to go by.
        is_doubtful = any(words in note for note in fit["notes"] for words in UNCONVERGED)
        return torch.full(fit["batch"], not is_doubtful, device=next(self.buffers()).device)

    @property
    def columns(self) -> list[str] | None:
        """The names of the features, if the model was fitted on a data frame."""
        return self._fitted["columns"]

    def summary(self) -> str:
        """A readable table of the fit, followed by any warnings that it gave."""
        state = self._fitted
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
        return self._figure(self.first_rows(x))

    def first_rows(self, x: UserRows) -> Tensor:
        """For figures: the first data set of ``x`` as float64 rows (N, D)."""
        x = self._rows(x).detach()
        return x.reshape(-1, *x.shape[-2:])[0].double()

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return f"<pre>{html.escape(repr(self) if self._outline is None else self.summary())}</pre>"

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._options().items())

    def _prepare(
        self, x: UserRows, sample_weight: UserNumbers, device: torch.device | None = None
    ) -> Data:
        return prepare(x, sample_weight, self._device_for(x, device))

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

    def _prepare_pair(
        self,
        x: UserRows,
        y: UserNumbers,
        sample_weight: UserNumbers,
        device: torch.device | None = None,
    ) -> Data:
        """For a model with a response: the predictors, with that as their last column."""
        raise NotImplementedError

    def _algorithm(self, data: Data) -> Algorithm:
        """This model's algorithm, set up for ``data``."""
        raise NotImplementedError

    def _projector_labels(self, rows: Tensor) -> Tensor | None:
        """The rows' labels (N,), if they are embeddings that TensorBoard's projector should get."""
        return None

    def _twin(self) -> Self:
        """An unfitted model with these options, whose fit leaves this one alone."""
        twin = copy.copy(self)
        twin._buffers, twin._outline = {}, None
        return twin

    # Descriptions of the fit.

    def _scalars(self, monitored: Monitored) -> dict[str, float]:
        return {name: float(value.double().mean()) for name, value in monitored.items()}

    def _final_scalars(self) -> dict[str, float]:
        return {}

    def _headline(self) -> str:
        return self._size()

    def _size(self) -> str:
        state = self._fitted
        rows = state["n_rows"]
        dim = state["n_features"]
        return f"{wording.count_of(rows, 'row')}, {wording.count_of(dim, 'feature')}"

    def _table(self, member: int) -> str:
        raise NotImplementedError

    def _figure(self, x: Tensor) -> Figure:
        raise NotImplementedError

    def _feature_table(self, **columns: Tensor) -> str:
        names = self.columns or [f"x{index}" for index in range(self._fitted["n_features"])]
        return reporting.table(
            ["feature", *columns],
            list(zip(names, *columns.values(), strict=False))[:SUMMARY_FEATURES],
        )

    # State.

    @property
    def _fitted(self) -> Fit:
        if self._outline is None:
            raise checks.NotFittedError(
                f"This {type(self).__name__} is not fitted; call fit first."
            )
        return self._read()

    def _takes_few_steps(self) -> bool:
        """Whether a fit to few rows is quick even without the kernels."""
        return True

    def _adopt(self, fit: Fit, data: Data) -> None:
        layout = {
            "batch": list(data.batch),
            "columns": data.columns,
            "n_rows": data.rows.size,
            "n_features": data.n_features,
            "kinds": data.kinds,
            "sparse": bool(data.words),
            "dtype": str(data.dtype).removeprefix("torch."),
        }
        self._write({**layout, **fit})
        self._calls = 0

    def _options(self) -> Options:
        """The constructor's arguments. One that shares a result's name is kept as ``fixed_*``."""
        names = list(inspect.signature(library_class(self).__init__).parameters)[1:]
        attributes = vars(self)
        return {name: attributes.get(f"fixed_{name}", attributes.get(name)) for name in names}

    def _upgrade(self, state: Saved) -> None:
        """Options that the pickle's release did not have take their defaults."""
        super()._upgrade(state)
        attributes = vars(self)
        for name, option in inspect.signature(library_class(self)).parameters.items():
            if name not in attributes and f"fixed_{name}" not in attributes:
                attributes[name] = option.default

    def _member_state(self, member: int) -> Fit:
        """The fitted state of one data set of the batch."""
        return members.select(self._fitted, member)

    def _member_options(self, member: int) -> Options:
        return members.select_options(self._options(), self._fitted["batch"], member)

    def _as_values(self) -> ModelValues:
        """The class, options and fit as values that another model's state can hold."""
        fit = None if self._outline is None else self._read()
        options = {name: None if callable(v) else v for name, v in self._options().items()}
        return {"class": library_class(self).__name__, "options": options, "fit": fit}

    def _shaped(self, value: Tensor) -> Tensor:
        """(B, ...) as (*batch, ...)."""
        return value.reshape((*self._fitted["batch"], *value.shape[1:]))

    def _rows(self, x: UserRows) -> Tensor:
        """New rows (..., N, D), with the fitted features in the fitted order."""
        state = self._fitted
        if sparse.is_sparse(x) and self._takes_sparse():
            if x.shape[-1] != state["n_features"]:
                raise ValueError(
                    f"The model was fitted on {state['n_features']} columns, but these sparse rows "
                    f"have {x.shape[-1]}. Count them with the same vocabulary."
                )
            return sparse.pack(x)
        x = inputs.as_rows(
            frames.encode(inputs.match_columns(x, state["columns"]), state.get("kinds"))
        )
        if x.shape[-1] != state["n_features"]:
            raise ValueError(
                f"The model was fitted on {state['n_features']} features, but x has "
                f"{x.shape[-1]}. Pass rows of shape (N, {state['n_features']}), even for one row."
            )
        return x

    def _takes_sparse(self) -> bool:
        return False

    def _broadcast(self, x: Tensor) -> tuple[int, ...]:
        batch = tuple(self._fitted["batch"])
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
        self._calls += 1
        return draws.new_generator(self.seed, -1 - self._calls, device)


class Handle:
    """What the rest of the library may ask of a model, beyond what users may.

    The fit loop, Lightning, model files and the command line all hold a model by this, so that
    they use no private member, and a model's public names stay few.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.name = type(model).__name__

    # Fitting.

    @property
    def seed(self) -> int | None:
        return self.model.seed

    @property
    def takes_few_steps(self) -> bool:
        return self.model._takes_few_steps()

    def prepare(
        self, x: UserRows, sample_weight: UserNumbers, device: torch.device | None = None
    ) -> Data:
        return self.model._prepare(x, sample_weight, device)

    def prepare_pair(
        self, x: UserRows, y: UserNumbers, sample_weight: UserNumbers, device: torch.device
    ) -> Data:
        return self.model._prepare_pair(x, y, sample_weight, device)

    def algorithm(self, data: Data) -> Algorithm:
        return self.model._algorithm(data)

    def adopt(self, fit: Fit, data: Data) -> None:
        self.model._adopt(fit, data)

    def fit(
        self, data: Data, logger: Logger | None, progress: bool, snapshot: Snapshot | None = None
    ) -> None:
        """Run the model's algorithm to its end."""
        logging = [] if logger is None else [callbacks.LogToLogger(self, logger)]
        run = Run(self, data, snapshot)
        with callbacks.progress_bar(run, progress) as bar:
            run.complete([*logging, bar])

    # Logging.

    def scalars(self, monitored: Monitored) -> dict[str, float]:
        return self.model._scalars(monitored)

    def final_scalars(self) -> dict[str, float]:
        return self.model._final_scalars()

    def summary(self) -> str:
        return self.model.summary()

    @property
    def history(self) -> Monitored:
        return self.model.history

    @property
    def converged(self) -> Tensor:
        return self.model.converged

    @property
    def weights(self) -> Tensor | None:
        """The clusters' shares, if the model has clusters."""
        return getattr(self.model, "weights", None)

    def figure(self, rows: Tensor) -> Figure:
        return self.model._figure(rows)

    def figure_so_far(self, rows: Tensor, fit: Fit, data: Data) -> Figure:
        """The figure of a fit that is under way, which leaves the model as it is."""
        twin = self.model._twin()
        twin._adopt(fit, data)
        return twin._figure(rows)

    def projector_labels(self, rows: Tensor) -> Tensor | None:
        return self.model._projector_labels(rows)

    # State.

    @property
    def is_fitted(self) -> bool:
        return self.model._outline is not None

    @property
    def state(self) -> Fit:
        return self.model._fitted

    @property
    def draw_count(self) -> int:
        """How often the model's own random stream has been drawn from since the fit."""
        return self.model._calls

    @draw_count.setter
    def draw_count(self, count: int) -> None:
        self.model._calls = count

    def options(self) -> Options:
        return self.model._options()

    def as_values(self) -> ModelValues:
        return self.model._as_values()


def from_values(values: ModelValues, history: Monitored | None = None) -> Model:
    """Invert ``_as_values``. The model shares the tensors; ``history`` stands in if it has none."""
    model = CLASSES[values["class"]](**values["options"])
    if (fit := values["fit"]) is not None:
        tensors: dict[str, Tensor] = {}
        model._outline = pack({**fit, "history": fit["history"] or history or {}}, tensors)
        model._buffers.update(tensors)
    return model
