"""Input that could give a silent wrong answer is named, or read rightly."""

import pytest
import torch
from support import SHORT, ari, close, three
from torch.utils.data import DataLoader

import torchbayes as tb


def test_doubtful_input_is_named():
    x = three()[0]
    with pytest.warns(tb.FitWarning, match="weights count rows"):
        tb.SVDPMixture().fit(x, sample_weight=torch.full((150,), 1 / 150))
    x[1:, 1] = torch.nan
    with pytest.warns(tb.FitWarning, match="Column 1 has one value"):
        tb.SVDPMixture().fit(x)
    assert torch.stack(tb.pool([1.0, 1.1, 0.9], [0, 0, 0], complete_df=20)).isfinite().all()


def test_loaders_give_the_data_sets_rows_in_order():
    x, truth = three()
    assert ari(truth, tb.GibbsDPMixture(**SHORT).fit(DataLoader(x, 32, shuffle=True)).labels) == 1
    for loader in DataLoader(x.tolist(), 64), DataLoader(x, None), DataLoader(x.tolist(), None):
        close(tb.Gaussian().fit(loader).loc, x.mean(0))
