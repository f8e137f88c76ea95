"""A shallow decision tree over the user's own columns that mimics the clusters (Breiman, 1984)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchbayes.clustering.partition import labelings
from torchbayes.core.aliases import Saved
from torchbayes.core.records import Record
from torchbayes.data.frames import Kinds

Array = np.ndarray
#: A question must lower the impurity by this share of all the rows, or it only fits noise.
LEAST_GAIN = 0.002
#: A reader gets rules until they cover this share of a cluster, and at most so many.
COVERED = 0.9
MOST_SENTENCES = 3
#: No row is asked more questions than this.
DEEPEST = 64


class Question(NamedTuple):
    """Whether a ``column`` is below a ``threshold``, or else among some ``levels``.

    ``takes_missing`` is the answer for a missing cell.
    """

    column: int
    threshold: float | None
    levels: Sequence[int]
    takes_missing: bool

    def ask(self, x: Array) -> Array:
        cells = x[:, self.column]
        answers = np.isin(cells, self.levels) if self.threshold is None else cells < self.threshold
        return np.where(np.isnan(cells), self.takes_missing, answers)


Path = Sequence[tuple[Question, bool]]


class Leaf(NamedTuple):
    """The ``cluster`` at the end of a ``path``, and the shares of all the rows that come here.

    Of those that it ``takes``, the ``right`` ones are of that cluster.
    """

    cluster: int
    takes: float
    right: float
    path: Path = ()


class Rules(NamedTuple):
    """The ``leaves`` of a tree, with each question's yes before its no."""

    leaves: list[Leaf]
    names: Sequence[str]
    kinds: Kinds | None

    @property
    def agreement(self) -> float:
        """The share of the rows that they give their cluster."""
        return sum(leaf.right for leaf in self.leaves)

    def sentences(self) -> list[tuple[Leaf, str]]:
        """For each cluster, the few rules that cover most of it, with their conditions in words."""
        result = []
        leaves = sorted(self.leaves, key=lambda leaf: (leaf.cluster, -leaf.right))
        for _, grouped in itertools.groupby(leaves, lambda leaf: leaf.cluster):
            own = list(grouped)
            left = whole = sum(leaf.right for leaf in own)
            for leaf in own[:MOST_SENTENCES]:
                if left > (1 - COVERED) * whole:
                    result.append((leaf, self._words(leaf.path)))
                    left -= leaf.right
        return result

    def _words(self, path: Path) -> str:
        """One condition for each column that the path asks about."""
        conditions = []
        for column in dict.fromkeys(question.column for question, _ in path):
            steps = [(question, answer) for question, answer in path if question.column == column]
            kind = self.kinds[column] if self.kinds else "number"
            words = _level_words(steps, kind) if isinstance(kind, list) else _range_words(steps)
            conditions.append(f"{self.names[column]} is {words}")
        return ", and ".join(conditions) or "any row"


@dataclass(eq=False)
class RuleNode(Record):
    """A tree as it was grown, which holds no rows and gives the rules of any depth.

    Attributes:
        leaf: the ``cluster``, ``takes`` and ``right`` of a ``Leaf`` that would stand here.
        question: the fields of the ``Question`` that is asked instead, if any.
        sides: then the nodes for yes and for no.
    """

    leaf: Saved
    question: Saved
    sides: Sequence[RuleNode]

    def leaves(self, depth: int, path: Path = ()) -> list[Leaf]:
        """Those of the tree of that depth, without idle questions."""
        leaf = Leaf(*self.leaf)._replace(path=path)
        if not (depth and self.sides):
            return [leaf]
        question = Question(*self.question)
        yes = self.sides[0].leaves(depth - 1, (*path, (question, True)))
        no = self.sides[1].leaves(depth - 1, (*path, (question, False)))
        return yes + no if sum(one.right for one in yes + no) > leaf.right + 1e-12 else [leaf]


def grow_tree(x: Array, labels: Array, weights: Array, kinds: Kinds | None, depth: int) -> RuleNode:
    """From rows (n, D) with their clusters and weights (n,)."""
    numbers, labels = np.unique(labels, return_inverse=True)
    shares = weights / weights.sum()
    is_category = [isinstance(kind, list) for kind in kinds or ["number"] * x.shape[1]]

    def grow(rows: Array, levels_left: int) -> RuleNode:
        totals = np.bincount(labels[rows], shares[rows])
        leaf = int(numbers[totals.argmax()]), float(totals.sum()), float(totals.max())
        if not levels_left or totals.sum() - _purity(totals) < LEAST_GAIN:
            return RuleNode(leaf, None, [])
        own = labelings.compact(labels[rows]), shares[rows]
        offers = [_best_question(x[rows, j], *own, j, flag) for j, flag in enumerate(is_category)]
        gain, question = max(offers, key=lambda offer: offer[0])
        if question is None or gain < LEAST_GAIN:
            return RuleNode(leaf, None, [])
        answers = question.ask(x[rows])
        return RuleNode(
            leaf, question, [grow(rows[side], levels_left - 1) for side in (answers, ~answers)]
        )

    return grow(np.arange(len(x)), depth)


def _best_question(
    cells: Array, labels: Array, shares: Array, column: int, is_category: bool
) -> tuple[float, Question | None]:
    """The question on these ``cells`` (n,) that most lowers the Gini impurity, after that fall."""
    values, places = np.unique(cells, return_inverse=True)  # NaN is the last
    by_value, has_missing = labelings.contingency(labels, places, shares), np.isnan(values[-1])
    if len(values) < 2 + has_missing:
        return 0.0, None
    total, missing = by_value.sum(1)[:, None, None, None], by_value[:, -1, None, None]
    by_value = by_value[:, : len(values) - has_missing]
    if is_category:  # for each cluster, the levels in the order of its share in them
        orders = np.argsort(-by_value / by_value.sum(0), axis=1, kind="stable")
    below = (by_value[:, orders] if is_category else by_value[:, None]).cumsum(-1)[..., :-1]
    yes = np.stack([below, below + missing], 1) if has_missing else below[:, None]
    gains = _purity(yes) + _purity(total - yes) - _purity(total)
    with_missing, order, end = np.unravel_index(gains.argmax(), gains.shape)
    if not has_missing:  # a cell that is missing later goes with most rows
        with_missing = below[:, order, end].sum() > total.sum() / 2
    if is_category:
        levels = tuple(sorted(int(value) for value in values[orders[order, : end + 1]]))
        return float(gains.max()), Question(column, None, levels, bool(with_missing))
    threshold = _round_between(float(values[end]), float(values[end + 1]))
    return float(gains.max()), Question(column, threshold, (), bool(with_missing))


def _purity(shares: Array) -> Array:
    return np.einsum("k...,k...->...", shares, shares) / np.maximum(shares.sum(0), 1e-300)


def _round_between(low: float, high: float) -> float:
    """The number with the fewest digits in the middle half of a gap."""
    middle = (low + high) / 2
    decimals = -math.ceil(math.log10(high - low)) - 1
    while abs(round(middle, decimals) - middle) > (high - low) / 4:
        decimals += 1
    return round(middle, decimals) + 0.0


def _range_words(steps: Path) -> str:
    bounds = [(question.threshold, is_below) for question, is_below in steps]
    lows = [bound for bound, is_below in bounds if bound is not None and not is_below]
    highs = [bound for bound, is_below in bounds if bound is not None and is_below]
    ends = [f"at least {max(lows):,.12g}"] if lows else []
    return " and ".join(ends + ([f"below {min(highs):,.12g}"] if highs else []))


def _level_words(steps: Path, levels: Sequence[object]) -> str:
    """The levels that are left, or those that are not if they are fewer."""
    left: list[str] = []
    others: list[str] = []
    for code, level in enumerate(levels):
        is_left = all((code in question.levels) == answer for question, answer in steps)
        (left if is_left else others).append(str(level))
    return " or ".join(left) if len(left) <= len(others) else f"not {' or '.join(others)}"
