"""A shallow decision tree over the user's own columns that mimics the clusters (Breiman, 1984)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchbayes.data.frames import Kinds

Array = np.ndarray
#: A question must lower the impurity by this share of all the rows, or it only fits noise.
LEAST_GAIN = 0.002


class Question(NamedTuple):
    """Whether a ``column`` is below a ``threshold``, or else among some ``levels``.

    ``takes_missing`` is the answer for a missing cell.
    """

    column: int
    threshold: float | None
    levels: tuple[int, ...]
    takes_missing: bool

    def ask(self, x: Array) -> Array:
        cells = x[:, self.column]
        answers = np.isin(cells, self.levels) if self.threshold is None else cells < self.threshold
        return np.where(np.isnan(cells), self.takes_missing, answers)


class Branch(NamedTuple):
    """Each side is a further branch, or a cluster's number."""

    question: Question
    yes: Branch | int
    no: Branch | int


class Rules(NamedTuple):
    """The ``tree``, and the share of the rows that it gives their cluster."""

    tree: Branch | int
    agreement: float
    names: Sequence[str]
    kinds: Kinds | None

    def sql(self) -> str:
        """One ``CASE`` expression.

        The paths come in an order in which only their yeses need asking.
        """
        lines = [
            f"CASE /* gives {self.agreement:.1%} of the fitted rows the same cluster as predict */"
        ]
        *paths, (_, otherwise) = _paths(self.tree, [])
        for path, cluster in paths:
            tests = [self._sql_test(question) for question, answer in path if answer]
            lines.append(f"  WHEN {' AND '.join(tests)} THEN {cluster}")
        if not paths:
            lines.append(f"  WHEN 1 = 1 THEN {otherwise}")
        return "\n".join([*lines, f"  ELSE {otherwise}", "END"])

    def sentences(self) -> list[tuple[int, str]]:
        """Each path's cluster, and its conditions in words."""
        return [
            (cluster, ", and ".join(self._words(*step) for step in _tightest(path)) or "any row")
            for path, cluster in _paths(self.tree, [])
        ]

    def _sql_test(self, question: Question) -> str:
        name = '"' + self.names[question.column].replace('"', '""') + '"'
        if question.threshold is None:
            test = f"{name} IN ({', '.join(map(_literal, self._levels(question)))})"
        else:
            test = f"{name} < {question.threshold!r}"
        return f"({test} OR {name} IS NULL)" if question.takes_missing else test

    def _words(self, question: Question, answer: bool) -> str:
        name = self.names[question.column]
        if question.threshold is None:
            return (
                f"{name} is "
                f"{'' if answer else 'not '}{' or '.join(map(str, self._levels(question)))}"
            )
        return f"{name} is {'below' if answer else 'at least'} {question.threshold:,.12g}"

    def _levels(self, question: Question) -> list[object]:
        assert self.kinds is not None
        return [self.kinds[question.column][code] for code in question.levels]


Path = list[tuple[Question, bool]]


def learn_rules(
    x: Array, labels: Array, weights: Array, names: Sequence[str], kinds: Kinds | None, depth: int
) -> Rules:
    """From rows (n, D) with their clusters and weights (n,)."""
    numbers, labels = np.unique(labels, return_inverse=True)
    shares = (labels[:, None] == np.arange(len(numbers))) * (weights / weights.sum())[:, None]
    is_category = [isinstance(kind, list) for kind in kinds or ["number"] * len(names)]

    def grow(rows: Array, levels_left: int) -> tuple[Branch | int, float]:
        totals = shares[rows].sum(0)
        leaf = int(numbers[totals.argmax()]), float(totals.max())
        if not levels_left or np.count_nonzero(totals) == 1:
            return leaf
        offers = [
            _best_question(x[rows, j], shares[rows], j, flag) for j, flag in enumerate(is_category)
        ]
        gain, question = max(offers, key=lambda offer: offer[0])
        if question is None or gain < LEAST_GAIN:
            return leaf
        answers = question.ask(x[rows])
        yes, yes_right = grow(rows[answers], levels_left - 1)
        no, no_right = grow(rows[~answers], levels_left - 1)
        return (
            leaf
            if yes_right + no_right <= leaf[1] + 1e-12
            else (Branch(question, yes, no), yes_right + no_right)
        )

    return Rules(*grow(np.arange(len(x)), depth), names, kinds)


def _best_question(
    cells: Array, shares: Array, column: int, is_category: bool
) -> tuple[float, Question | None]:
    """The largest fall in Gini impurity that a question on these ``cells`` gives, and that
    question.
    """
    is_missing = np.isnan(cells)
    values, places = np.unique(cells[~is_missing], return_inverse=True)
    if len(values) < 2:
        return 0.0, None
    by_value = np.zeros((len(values), shares.shape[1]))
    np.add.at(by_value, places, shares[~is_missing])
    missing = shares[is_missing].sum(0)
    total = shares.sum(0)
    if is_category:  # for each cluster, the levels in the order of its share in them
        orders = np.argsort(-by_value.T / by_value.sum(1), axis=1, kind="stable")
    else:
        orders = np.arange(len(values))[None]
    below = by_value[orders].cumsum(1)[:, :-1]
    yes = np.stack([below, below + missing])
    gains = _purity(yes) + _purity(total - yes) - _purity(total)
    with_missing, order, end = np.unravel_index(gains.argmax(), gains.shape)
    if not is_missing.any():  # a cell that is missing later goes with most rows
        with_missing = below[order, end].sum() > total.sum() / 2
    if is_category:
        levels = tuple(sorted(int(value) for value in values[orders[order, : end + 1]]))
        return float(gains.max()), Question(column, None, levels, bool(with_missing))
    threshold = _round_between(float(values[end]), float(values[end + 1]))
    return float(gains.max()), Question(column, threshold, (), bool(with_missing))


def _purity(shares: Array) -> Array:
    return np.square(shares).sum(-1) / np.maximum(shares.sum(-1), 1e-300)


def _round_between(low: float, high: float) -> float:
    """The number with the fewest digits in the middle half of a gap."""
    middle = (low + high) / 2
    decimals = -math.ceil(math.log10(high - low)) - 1
    while abs(round(middle, decimals) - middle) > (high - low) / 4:
        decimals += 1
    return round(middle, decimals) + 0.0


def _paths(tree: Branch | int, above: Path) -> list[tuple[Path, int]]:
    if not isinstance(tree, Branch):
        return [(above, tree)]
    return _paths(tree.yes, [*above, (tree.question, True)]) + _paths(
        tree.no, [*above, (tree.question, False)]
    )


def _tightest(path: Path) -> Path:
    """Without the bounds on a number that a later one of the same side replaces."""
    steps = {(q.column, answer, q.levels): (q, answer) for q, answer in path}
    return list(steps.values())


def _literal(level: object) -> str:
    if isinstance(level, bool):
        return str(level).upper()
    return (
        repr(level) if isinstance(level, int | float) else "'" + str(level).replace("'", "''") + "'"
    )
