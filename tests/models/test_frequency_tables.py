"""Distinct rows with their counts as weights, against the same rows written out."""

import numpy as np
import pytest
import torch
from support import DENSITIES, close, unwarned

import torchbayes as tb
from torchbayes.data.columns import column_statistics
from torchbayes.data.rows import Rows


def tied_rows(kind):
    rng = np.random.default_rng(0)
    noise, groups = rng.normal(size=(1200, 1)), np.arange(1200)[:, None] % 2
    return {
        "whole numbers": (2 * noise + 14 * groups).round(),
        "logarithms": np.log(np.exp(2 + noise / 2).round()),
        "a spike": np.where(groups, 5 + noise, 0),
        "three points": np.arange(1200.0)[:, None] % 3 * [1, 0.3],
    }[kind]


KINDS = "whole numbers", "logarithms", "a spike", "three points"


@pytest.mark.parametrize("kind", KINDS)
def test_the_columns_have_the_same_ties_and_rounding(kind):
    x = torch.from_numpy(tied_rows(kind))
    distinct, counts = x.unique(dim=0, return_counts=True)
    written = column_statistics(Rows.of(x[None]), True)
    weighted = column_statistics(Rows.of(distinct[None], counts[None].double()), True)
    assert written.tied.all() and weighted.tied.all()
    close(weighted.rounding / written.rounding, 1)


@pytest.mark.parametrize("kind", ["whole numbers", "logarithms"])
@pytest.mark.parametrize("name", DENSITIES)
def test_every_model_finds_the_same_density(name, kind):
    """A sampler spreads the ties in the rows' order, so the rows are sorted as the table is."""
    x = np.sort(tied_rows(kind), 0)
    distinct, counts = np.unique(x, axis=0, return_counts=True)
    with unwarned():
        written = DENSITIES[name]().fit(x)
        weighted = DENSITIES[name]().fit(distinct, sample_weight=counts)
    close(weighted.log_prob(x).mean(), written.log_prob(x).mean(), 0.02)


def test_no_value_of_a_table_becomes_a_cluster():
    distinct, counts = np.unique(tied_rows("whole numbers"), axis=0, return_counts=True)
    model = tb.GibbsDPMixture(chains=2, warmup=60, draws=30, seed=0)
    with unwarned():
        model.fit(distinct, sample_weight=counts)
    assert model.n_clusters == 2
