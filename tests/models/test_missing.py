import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import DENSITIES, MIXTURES, ari, close, fitted, three

import torchbayes as tb
from benchmarks.samples import gaussians

MEANS = np.array([[0, 0, 0, 0], [4, 4, 0, 0], [0, 4, 4, 3.0]])
SHAPES = np.array([0.6 + 0.4 * np.eye(4), np.eye(4), 1.4 * np.eye(4) - 0.3])


def with_gaps(x, share=0.2):
    return x.masked_fill(torch.tensor(np.random.default_rng(1).random(x.shape) < share), torch.nan)


@pytest.mark.parametrize("name", MIXTURES)
def test_clusters_are_nearly_as_good_as_the_true_models(name, device):
    x, truth = gaussians([200] * 3, MEANS, SHAPES)
    x, best = with_gaps(x), []
    for row in x.numpy():
        seen = ~np.isnan(row)
        laws = [(m[seen], s[seen][:, seen]) for m, s in zip(MEANS, SHAPES, strict=True)]
        scores = [stats.multivariate_normal.pdf(row[seen], *law) for law in laws if seen.any()]
        best.append(np.argmax(scores or [0]))
    model = MIXTURES[name]().fit(x.to(device))
    assert ari(truth, model.predict(x)) >= ari(truth, best) - 0.05
    filled = model.impute(x, 2)
    assert filled.isfinite().all() and (filled == x)[:, ~x.isnan()].all()
    # Filling in means would take a fifth off the variances.
    close(model.covariances[:3].diagonal(0, 1, 2).mean(), SHAPES.diagonal(0, 1, 2).mean(), 0.04)


@pytest.mark.parametrize("name", [*DENSITIES, "diagonal"])
def test_a_missing_cell_is_integrated_out(name):
    x = three()[0]
    model = fitted(name) if name in DENSITIES else tb.SVDPMixture(covariance="diag", seed=0).fit(x)
    grid = torch.linspace(-150, 150, 3001).double()
    joint = model.log_prob(torch.stack([x[0, 0].expand(3001), grid], 1))
    rows = torch.tensor([[x[0, 0], torch.nan], [torch.nan] * 2], requires_grad=True)
    found = model.log_prob(rows)
    close(found, [joint.logsumexp(0) + np.log(0.1), 0], 1e-4)
    assert torch.autograd.grad(found.sum(), rows)[0].isfinite().all()


def test_the_gaussian_has_andersons_closed_form_for_a_monotone_pattern():
    x = gaussians([200], [[0, 0]], [[[1, 0.8], [0.8, 1]]])[0].numpy()
    seen = x[:, 0] < 0.3
    slope, intercept = np.polyfit(*x[seen].T, 1)
    x[~seen, 1] = np.nan
    model = tb.Gaussian().fit(x)
    close(model.loc[1], intercept + slope * x[:, 0].mean(), 1e-4)
    close(model.covariance[0, 1], slope * x[:, 0].var(), 1e-4)


def test_imputations_follow_the_conditional_student_t():
    model = tb.StudentT(df=3).fit(three()[0])
    (a, b), ((aa, ab), (_, bb)) = model.loc.numpy(), model.scale_matrix.numpy()
    filled = model.impute(np.tile([a + 20, np.nan], (5000, 1)), seed=0)[0, :, 1]
    law = stats.t(4, b + 20 * ab / aa, np.sqrt((3 + 400 / aa) / 4 * (bb - ab**2 / aa)))
    assert stats.kstest(filled, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("method", ["polya", "blocked"])
def test_the_other_methods_and_streams_take_gaps(method):
    x, truth = three(dim=4)
    x = with_gaps(x, 0.1)
    assert ari(truth, MIXTURES["gibbs_dp"](method=method).fit(x).predict(x)) > 0.9
    assert ari(truth, tb.SVDPMixture(seed=0).partial_fit(x).predict(x)) > 0.9


@pytest.mark.parametrize("name", DENSITIES)
def test_complete_data_pay_nothing_and_an_empty_column_is_named(name, monkeypatch):
    monkeypatch.delattr("torchbayes.families.gaussian.conditional.Conditional.__init__")
    x = three()[0]
    assert name == "incomplete" or DENSITIES[name]().fit(x).log_prob(x).isfinite().all()
    with pytest.raises(ValueError, match="'depth'.* has no value"):
        DENSITIES[name]().fit(pd.DataFrame({"length": x[:, 0], "depth": np.nan}))
