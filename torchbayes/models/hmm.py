"""The sticky hidden Markov model."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Self, cast

import torch
from torch import Tensor

from torchbayes.backend.ops import chains
from torchbayes.backend.ops.chain_gradients import row_likelihoods, smoothed
from torchbayes.core import checks, devices, draws, wording
from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data import inputs, ragged
from torchbayes.data import lengths as cutting
from torchbayes.data.prepared import Data
from torchbayes.families import Family
from torchbayes.inference import priors
from torchbayes.inference.predictive import Mixture
from torchbayes.inference.sequences.algorithm import Segmenting, SequenceFit
from torchbayes.models.bases.model import Model
from torchbayes.plots import states
from torchbayes.plots.canvas import names
from torchbayes.report import reporting
from torchbayes.report.reporting import Logger

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: From scores (N, K), log transitions (Q, K, K) and their sequences to an answer (N, ...).
Answer = Callable[[Tensor, Tensor, chains.Sequences], Tensor]


class StickyHMM(Model):
    """Cuts sequences into states that last and recur, and finds how many there are.

    It is the sticky hierarchical Dirichlet-process hidden Markov model of Fox and others (2011),
    fitted by variational Bayes. It learns how long states last, and how much neighbouring rows
    repeat one another. Rows may be wide, and may hold categories, counts and missing cells.

    Args:
        n_states: their number, if it is known.
        max_states: the most that it may find.
        covariance: as for ``SVDPMixture``.
        prior: a conjugate prior of the emissions, used as given. By default one is learned.
        seed: for a private generator; None follows ``torch.manual_seed``.

    Examples:
        >>> import torch, torchbayes as tb
        >>> _ = torch.manual_seed(0)
        >>> x = torch.randn(600, 2) + 3 * (torch.arange(600) // 100 % 2)[:, None]
        >>> int(tb.StickyHMM(seed=0).fit(x).n_states)
        2
    """

    fitted: SequenceFit
    _takes_tables = True

    def __init__(
        self,
        *,
        n_states: int | None = None,
        max_states: int = 50,
        covariance: str = "auto",
        prior: Family | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self.fixed_n_states = None if n_states is None else checks.whole("n_states", n_states)
        self.max_states = checks.whole("max_states", max_states)
        self.covariance = priors.checked_variational_covariance(covariance, None)
        self.fixed_prior = priors.checked_prior(prior)

    def fit(
        self,
        x: UserRows,
        lengths: UserNumbers = None,
        *,
        sample_weight: UserNumbers = None,
        logger: Logger | None = None,
        progress: bool = False,
    ) -> Self:
        """Fit afresh, and return the model. A call that fails leaves it as it was.

        Args:
            x: rows (*batch, T, D) in their order, or a list of data sets of unequal length. Each
                data set gets its own states. A row that is all NaN is a step that was not seen.
            lengths: it cuts the T rows into sequences that share their states.
            sample_weight: (*batch, T), by which each row's log density is multiplied.
            logger: any Lightning logger, or a ``SummaryWriter``.
            progress: whether to show a progress bar.
        """
        self._warn_of_gradients(x)
        data = self.prepare(x, sample_weight)
        data.cache["edges"] = cutting.edges_of(x, lengths, data.rows.shape[:2], data.rows.device)
        self.fit_prepared(data, logger, progress)
        return self

    def predict(self, x: UserRows, lengths: UserNumbers = None) -> Tensor:
        """The states (*batch, T) of the likeliest path."""
        return self._answer(x, lengths, _best_path)

    def predict_proba(self, x: UserRows, lengths: UserNumbers = None) -> Tensor:
        """Each state's probability (*batch, T, K), given the row's whole sequence."""
        return self._answer(x, lengths, lambda *chain: smoothed(*chain)[1])

    def log_prob(self, x: UserRows, lengths: UserNumbers = None) -> Tensor:
        """Each row's log density (*batch, T) given the rows before it in its sequence.

        It is a true density, whatever weight the fit gave a row. It is differentiable in ``x``.
        """
        return self._answer(x, lengths, row_likelihoods, is_density=True)

    def forward(self, x: UserRows, lengths: UserNumbers = None) -> Tensor:
        return self.log_prob(x, lengths)

    def filter(self, x: UserRows, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """For a live stream: each state's probability (*batch, T, K) given the rows so far.

        The second result is the ``state`` to pass with the next rows. No gradient passes.
        """
        x = self._rows(x).detach()
        shape = (*self._broadcast(x), self._part("weights").shape[1])
        if state is not None and tuple(state.shape) != shape:
            raise ValueError(f"state must be what filter last gave, of shape {shape}.")
        found = self._answer(x.double(), None, _filtered, before=state)
        return found.to(torch.promote_types(x.dtype, torch.float32)), found[..., -1, :].clone()

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """A sequence (*batch, n, D) from the fitted chain."""
        fit, mixture = self.fitted, self._emissions("emissions")
        generator = self._generator(seed, fit["weights"].device)
        uniforms = draws.uniform(
            fit["weights"].new_empty(len(fit["weights"]), checks.whole("n", n)), generator
        )
        # Each step maps every state to a next one, and these maps are composed by doubling.
        maps = torch.stack([draws.pick(row, uniforms) for row in fit["transitions"].unbind(1)], 2)
        maps[:, 0] = draws.pick(fit["weights"], uniforms[:, :1])
        for power in range((n - 1).bit_length()):
            maps[:, 2**power :] = maps[:, 2**power :].gather(2, maps[:, : -(2**power)])
        return self._shaped(mixture.rows_of(maps[..., 0], fit["n_features"], generator)).to(
            getattr(torch, fit["dtype"])
        )

    @property
    def n_states(self) -> Tensor:
        """The number of states (*batch,)."""
        return (self.weights > 0).sum(-1)

    @property
    def weights(self) -> Tensor:
        """The share of the rows (*batch, K) in each state, from the largest."""
        return self._shaped(self._part("weights"))

    @property
    def transitions(self) -> Tensor:
        """The chance (*batch, K, K) of going from the row's state to the column's."""
        return self._shaped(self._part("transitions"))

    @property
    def row_weight(self) -> Tensor:
        """What a row counts for (*batch,). It is 1 unless neighbours repeat one another."""
        return self._shaped(self._part("row_weight"))

    @property
    def means(self) -> Tensor:
        """Each state's mean (*batch, K, D)."""
        return self._shaped(self._emissions("emissions").components.locations())

    @property
    def covariances(self) -> Tensor:
        """Each state's covariance (*batch, K, D, D)."""
        emissions = self._part("emissions")
        return self._shaped(emissions["prior"].posterior(emissions["statistics"]).moments()[1])

    def algorithm(self, data: Data) -> Segmenting:
        if data.rows.sharded or data.words:
            raise ValueError(
                "Sequences cannot be sharded or sparse; fit dense rows in one process."
            )
        choice = priors.PriorChoice(self.fixed_prior, self.covariance, data)
        choice.require_room(self.fixed_n_states or self.max_states)
        edges = data.once(
            "edges", lambda: cutting.edges_of(None, None, data.rows.shape[:2], data.rows.device)
        )
        if (self.fixed_n_states or 1) > min(int(own[-1]) for own in edges):
            raise ValueError(f"n_states is {self.fixed_n_states}, which is more than the rows.")
        return Segmenting(
            choice, edges, self.fixed_n_states or 1, self.fixed_n_states or self.max_states
        )

    def takes_few_steps(self) -> bool:
        return False

    def figure(self, x: Tensor) -> Figure:
        first = self[(0,) * len(self._part("batch"))] if self._part("batch") else self
        path = first._checked_answer(x, None, _best_path, False, None)
        if (reduction := first._part("reduction")) is not None:
            return states.figure(
                reduction(x[None])[0], path, [f"direction {n}" for n in range(1, 9)]
            )
        return states.figure(x, path, names(self.columns, x.shape[1]))

    def _headline(self) -> str:
        states = wording.count_of(int(self.n_states.max()), "state")
        return f"{'up to ' * bool(self._part('batch'))}{states}, {self._size()}"

    def _table(self, member: int) -> str:
        fit, means = self.fitted, self._emissions("emissions").components.locations()[member]
        durations = 1 / (1 - fit["transitions"][member].diagonal())
        rows = list(zip(range(len(means)), fit["weights"][member], durations, means, strict=True))
        table = reporting.table(
            ["state", "share", "rows a visit", "mean"], [row for row in rows if row[1] > 0]
        )
        return f"{table}\nEach row counts for {float(fit['row_weight'][member]):.2f}."

    def _emissions(self, name: str) -> Mixture:
        def derive() -> Mixture:
            part = self._part(name)
            flat = torch.zeros_like(part["statistics"].count)
            return Mixture(part["prior"].posterior(part["statistics"]).predictive(), flat)

        return self._kept(name, derive)

    def _answer(
        self,
        x: UserRows,
        lengths: UserNumbers,
        answer: Answer,
        is_density: bool = False,
        before: Tensor | None = None,
    ) -> Tensor:
        if not ragged.is_ragged(x):
            return self._checked_answer(self._rows(x), lengths, answer, is_density, before)
        cutting.require_none(lengths)
        sets = [self._rows(one) for one in x]
        if self._part("batch") not in ([], [len(sets)]):
            raise ValueError(
                f"The model holds a batch {self._part('batch')}, but x has {len(sets)} data sets."
            )
        models = [self[member] if self._part("batch") else self for member in range(len(sets))]
        each = [
            model._checked_answer(rows, None, answer, is_density, None)
            for model, rows in zip(models, sets, strict=True)
        ]
        return cast(Tensor, each)  # a list in, a list out

    def _checked_answer(
        self,
        x: Tensor,
        lengths: UserNumbers,
        answer: Answer,
        is_density: bool,
        before: Tensor | None,
    ) -> Tensor:
        """``before`` holds the states' probabilities at the row before the first."""
        missing, batch = inputs.inspect_cells(x, self.columns)[0], self._broadcast(x)
        fit, (size, dim) = self.fitted, x.shape[-2:]
        members = (
            torch.arange(len(fit["weights"]), device=x.device)
            .view(fit["batch"])
            .expand(batch)
            .flatten()
        )
        rows = x.expand(*batch, size, dim).reshape(len(members), size, dim).double()
        edges = cutting.edges_of(None, lengths, (1, size), x.device)[0]
        with devices.without_autocast(x):
            scores = self._scores(rows, members, missing, is_density)
            moves = fit["transitions"].to(x.device)[members]
            first = fit["weights"].to(x.device)[members, None]
            first = first if before is None else before.reshape(first.shape).to(moves) @ moves
            scores = scores.index_add(1, edges[:-1], first.log().expand(-1, len(edges) - 1, -1))
            starts = torch.arange(len(members), device=x.device)[:, None] * size + edges[:-1]
            sequences = chains.Sequences(
                torch.cat([starts.flatten(), edges[-1:] * len(members)]),
                torch.ones_like(scores[..., 0], dtype=torch.bool).flatten(),
            )
            moves = moves.log().repeat_interleave(len(edges) - 1, 0)
            found = answer(scores.flatten(0, 1), moves, sequences)
        found = found.reshape(*batch, size, *found.shape[1:])
        return (
            found.to(torch.promote_types(x.dtype, torch.float32))
            if found.is_floating_point()
            else found
        )

    def _scores(self, rows: Tensor, members: Tensor, missing: bool, is_density: bool) -> Tensor:
        """(S, T, K) of rows (S, T, D) under the data sets ``members`` (S,)."""
        fit, shape = self.fitted, rows.shape[:2]
        if len(fit["weights"]) == 1:  # all rows can be scored as one set
            rows, members = rows.flatten(0, 1)[None], members[:1]
        mixture = self._emissions("emissions" if is_density else "telling").to(rows.device)[members]
        if not is_density and fit["reduction"] is not None:
            rows = fit["reduction"].to(rows.device)[members](rows)
        scores = mixture.by_row(rows, missing, lambda scores: scores.mT)
        if not is_density:
            scores = scores * fit["row_weight"].to(rows.device)[members, None, None]
        return scores.reshape(*shape, -1)


def _filtered(scores: Tensor, moves: Tensor, sequences: chains.Sequences) -> Tensor:
    return chains.smooth(scores, moves, sequences, False).probabilities


def _best_path(scores: Tensor, moves: Tensor, sequences: chains.Sequences) -> Tensor:
    return chains.best_path(scores.detach(), moves, sequences)
