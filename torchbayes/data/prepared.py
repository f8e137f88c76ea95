"""Training data, checked once and described for the algorithms."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar, cast

import torch
from torch import Tensor

from torchbayes.core import checks, ranks, wording
from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data import frames, inputs, ragged, sources, sparse
from torchbayes.data.columns import ColumnStatistics, column_statistics, with_safe_precision
from torchbayes.data.rows import Block, Rows

#: Float32 work is used only for more cells than this,
FLOAT32_CELLS = 2**16
#: all of them smaller than this.
FLOAT32_LARGEST = 1e12
T = TypeVar("T")


@dataclass(frozen=True)
class Data:
    """Rows (B, N, D), and what results need in order to look like the input.

    Attributes:
        batch: the input's leading dimensions, whose product is B.
        dtype: the input's precision.
        largest: the largest magnitude of a cell.
        kinds: what each column is, if some are not numbers.
        words: the number of columns, if the rows are sparse and so packed.
        floored: which columns get a wide variance floor, so that a spike wins no component.
        cache: what a model derives from the rows once, and need not save.
    """

    rows: Rows
    batch: tuple[int, ...]
    columns: list[str] | None
    dtype: torch.dtype
    largest: float = 0.0
    kinds: frames.Kinds | None = None
    words: int | None = None
    floored: str | None = None
    cache: dict[str, object] = dataclasses.field(default_factory=dict)

    def once(self, name: str, compute: Callable[[], T]) -> T:
        if name not in self.cache:
            self.cache[name] = compute()
        return cast(T, self.cache[name])

    @property
    def n_features(self) -> int:
        return self.words or self.rows.shape[-1]

    @property
    def total_weights(self) -> Tensor:
        """The rows (B,) in each data set, counted by their weights."""

        def compute() -> Tensor:
            rows = self.rows
            total = torch.zeros(rows.shape[0], dtype=torch.float64, device=rows.device)
            if rows.sharded:  # other ranks may have no logger, so nothing is asked of them
                return total + rows.size
            for x, weights in rows.read():
                total += x.shape[1] if weights is None else weights.sum(1)
            return total

        return self.once("total weights", compute)

    def column_statistics(self, diagonal: bool) -> ColumnStatistics:
        def compute() -> ColumnStatistics:
            columns = column_statistics(self.rows, not diagonal, self.floored)
            if self.kinds is None:
                return columns
            numbers = columns.tied.new_tensor([kind == "number" for kind in self.kinds])
            return columns.replace(tied=columns.tied & numbers)

        return self.once(f"columns, {diagonal}", compute)

    def fast_rows(self, diagonal: bool) -> Rows:
        """The rows in the lowest precision that is safe for them."""
        if self.rows.dtype == torch.float64:
            return self.rows
        return self.once(
            "fast",
            lambda: with_safe_precision(self.rows, self.column_statistics(diagonal), self.largest),
        )

    def to(self, device: torch.device) -> Data:
        """A copy of these data in the memory of that device."""
        x, weights = self.rows.whole()
        weights = None if weights is None else weights.to(device)
        rows = self.rows.holding(x.to(device), weights, device=device)
        return dataclasses.replace(self, rows=rows, cache={})

    def naming(self, is_meant: Tensor) -> str:
        """For a warning: " in data sets 3, 17" for those (B,) meant, or "" without a batch."""
        if not self.batch:
            return ""
        return wording.naming_sets(is_meant.reshape(self.batch).nonzero().tolist())

    def shaped(self, value: Tensor) -> Tensor:
        return value.reshape(self.batch + value.shape[1:])


def prepare(
    x: UserRows, sample_weight: UserNumbers, device: torch.device | None = None, whole: bool = True
) -> Data:
    """Check the input of a fit. Unless it is the ``whole`` data, it may show nothing."""
    sharded = isinstance(x, sources.Shard) or sources.is_sharded_loader(x)
    x = x.x if isinstance(x, sources.Shard) else x
    if not (sharded and ranks.active()):
        data, observed = _scan(x, sample_weight, device)
    else:
        data, observed = _scan_on_all_ranks(functools.partial(_scan, x, sample_weight, device))
    if whole:
        _require_values(data, observed)
    return data


def prepare_any(
    x: UserRows,
    sample_weight: UserNumbers,
    device: torch.device | None = None,
    whole: bool = True,
    kinds: frames.Kinds | None = None,
) -> Data:
    """As :func:`prepare`, but also for sparse rows and for frames with categories."""
    sharded = isinstance(x, sources.Shard)
    local_rows = frames.as_pandas(x.x if sharded else x)
    if sparse.is_sparse(local_rows):
        if sharded:
            raise ValueError("Sparse rows cannot be sharded; fit them in one process.")
        data, observed = _scan_sparse(local_rows, sample_weight, device)
        if whole:
            _require_values(data, observed)
        return dataclasses.replace(data, words=local_rows.shape[-1])
    if ragged.is_frame_list(local_rows):
        import pandas as pd

        tables = ragged.with_same_columns(local_rows)
        kinds = kinds or frames.kinds_of(pd.concat(tables))
        data = prepare([frames.encode(one, kinds) for one in tables], sample_weight, device, whole)
        return dataclasses.replace(data, kinds=kinds)
    kinds = kinds or frames.kinds_of(local_rows)
    if sharded and ranks.active() and any(other != kinds for other in ranks.exchange(kinds)):
        raise ValueError("The shards' levels differ; give each column one pandas CategoricalDtype.")
    local_rows = frames.encode(local_rows, kinds)
    data = prepare(
        sources.Shard(local_rows) if sharded else local_rows, sample_weight, device, whole
    )
    return dataclasses.replace(data, kinds=kinds)


def _scan(
    x: UserRows, sample_weight: UserNumbers, device: torch.device | None
) -> tuple[Data, Tensor]:
    """The data, and how many values (B, D) each column has in rows that count."""
    is_frame_list = ragged.is_frame_list(x)
    x = ragged.with_same_columns(x) if is_frame_list else x
    columns = inputs.column_names(x[0] if is_frame_list else x)
    if ragged.is_ragged(x):
        x, sample_weight = ragged.as_batch(x, sample_weight)
    if sources.is_streamed(x):
        return _scan_stream(sources.reader(x), sample_weight, device)
    x = inputs.as_rows(inputs.as_rows(x).detach().to(device))  # the device is checked too
    block, missing, largest = _clean(x, inputs.as_weights(sample_weight, x), columns, 0)
    rows = Rows.of(*block, missing)
    rows = rows.replace(dtype=work_dtype(x.dtype, x.numel(), largest))
    return Data(rows, tuple(x.shape[:-2]), columns, x.dtype, largest), _count_observed(
        block, missing
    )


def _scan_sparse(
    x: UserRows, sample_weight: UserNumbers, device: torch.device | None
) -> tuple[Data, Tensor]:
    """Uneven rows are packed a part at a time, at each reading."""
    x = sparse.coalesced(x)
    if not sparse.is_uneven(x):
        return _scan(sparse.pack(x), sample_weight, device)
    longest = sparse.longest_row(x)
    length = max(sparse.PART_CELLS // (2 * longest), 1)

    def read() -> Iterator[Tensor]:
        return (sparse.pack(part, longest) for part in sparse.parts(x, length))

    return _scan_stream(read, sample_weight, device)


def _scan_stream(
    read: Callable[[], Iterator[Tensor]], sample_weight: UserNumbers, device: torch.device | None
) -> tuple[Data, Tensor]:
    weights = None if sample_weight is None else inputs.as_tensor(sample_weight, "sample_weight")

    def checked() -> Iterator[tuple[Block, bool, float]]:
        start = 0
        for x in read():
            x = inputs.as_rows(x.to(device))
            part = None if weights is None else weights[start : start + len(x)]
            yield _clean(x, inputs.as_weights(part, x), None, start)
            start += len(x)

    size = 0
    missing = False
    largest = 0.0
    observed = None
    for block, has_missing, top in checked():
        size = size + block[0].shape[1]
        missing = missing or has_missing
        largest = max(largest, top)
        observed = _count_observed(block, has_missing) + (0 if observed is None else observed)
    if observed is None:
        raise ValueError("The DataLoader is empty; give it at least one row.")
    if weights is not None and len(weights) != size:
        raise ValueError(
            f"sample_weight has {len(weights)} entries for {size} rows; give one each."
        )

    def blocks() -> Iterator[Block]:
        count = 0
        for block, _, _ in checked():
            count += block[0].shape[1]
            yield block
        if count != size:
            raise ValueError(
                f"The source gave {size} rows on one pass and {count} on another. A fit reads it "
                "several times; use partial_fit for a stream that can be read only once."
            )

    last = block[0]
    dtype = work_dtype(last.dtype, size * last.shape[-1], largest)
    rows = Rows(blocks, (1, size, last.shape[-1]), dtype, last.device, missing)
    return Data(rows, (), None, last.dtype, largest), observed


def _clean(
    x: Tensor, weights: Tensor | None, columns: list[str] | None, first_row: int
) -> tuple[Block, bool, float]:
    """Flatten the batch, drop the weight of empty rows, and make rows of weight 0 harmless."""
    if weights is not None and not weights.all():
        x = x.masked_fill(weights[..., None] == 0, 0)
    missing, largest = inputs.inspect_cells(x, columns, first_row)
    shape = x.shape[:-2].numel(), *x.shape[-2:]
    x = x.reshape(shape)
    weights = None if weights is None else weights.reshape(shape[:2])
    if missing:
        empty = x.isnan().all(-1)
        if empty.any():
            weights = (~empty).double() if weights is None else weights * ~empty
    if weights is not None and not weights.all():
        first = (weights > 0).int().argmax(-1)[:, None, None]
        stand_in = x.take_along_dim(first, 1)
        stand_in = torch.where(weights.any(-1)[:, None, None], stand_in, 0)
        x = torch.where(weights[..., None] > 0, x, stand_in)
        missing = missing and bool(x.isnan().any())
    return (x, weights), missing, largest


def _count_observed(block: Block, missing: bool) -> Tensor:
    x, weights = block
    present = ~x.isnan() if missing else x.new_ones((), dtype=torch.bool).expand(*x.shape[:2], 1)
    present = present if weights is None else present & (weights > 0)[..., None]
    return present.sum(1).expand(-1, x.shape[-1])


def work_dtype(dtype: torch.dtype, cells: int, largest: float) -> torch.dtype:
    narrow = dtype != torch.float64 and cells > FLOAT32_CELLS and largest < FLOAT32_LARGEST
    return torch.float32 if narrow else torch.float64


def _scan_on_all_ranks(scan: Callable[[], tuple[Data, Tensor]]) -> tuple[Data, Tensor]:
    """Scan each rank's shard; if one fails, all do, so that none waits for ever."""
    try:
        data, observed = scan()
    except ValueError as error:
        ranks.exchange(str(error))
        raise
    rows = data.rows
    own_report = rows.shape[1], (data.batch, rows.shape[2]), rows.missing, rows.dtype, data.largest
    reports = ranks.exchange(own_report)
    for rank, report in enumerate(reports):
        if isinstance(report, str):
            raise ValueError(f"On rank {rank}: {report}")
    sizes, shapes, missing, dtypes, largest = zip(*reports, strict=True)
    if len(set(shapes)) > 1:
        raise ValueError(f"Shards must agree in batch shape and features, but have {shapes}.")
    wide = any(size and dtype == torch.float64 for size, dtype in zip(sizes, dtypes, strict=True))
    rows = rows.replace(
        missing=any(missing),
        dtype=torch.float64 if wide else torch.float32,
        offset=sum(sizes[: torch.distributed.get_rank()]),
        everywhere=sum(sizes),
    )
    return dataclasses.replace(data, rows=rows, largest=max(largest)), ranks.total(observed)


def _require_values(data: Data, observed: Tensor) -> None:
    if data.rows.size == 0 or observed.numel() == 0:
        shape = (*data.batch, data.rows.size, data.rows.shape[2])
        raise ValueError(f"x is empty, with shape {shape}; give at least one row and one feature.")
    if (observed > 1).all():
        return
    if observed.all():
        for _, column in ((observed == 1) & (observed.amax(-1, keepdim=True) > 2)).nonzero()[:1]:
            checks.warn(
                f"Column {inputs.column_label(int(column), data.columns)} has one value only, "
                "so its spread is unknown and its imputations are far too sure. Drop that column."
            )
        return
    member, column = (observed == 0).nonzero()[0].tolist()
    where = f" in data set {member}" if data.batch else ""
    if not observed[member].any():
        raise ValueError(
            f"No row{where} has both a value and a sample_weight above zero; give at least one."
        )
    label = inputs.column_label(column, data.columns)
    raise ValueError(f"Column {label} has no value{where}, only NaN; drop that column.")
