import copy
import math

import pytest
import torch
from sklearn.covariance import LedoitWolf
from support import close, same_state

import torchbayes as tb


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def correlated(*shape):
    dim = shape[-1]
    return torch.randn(*shape[:-1], 4).double() @ torch.randn(4, dim).double() + torch.randn(shape)


def test_complete_rows_take_the_closed_form():
    x, weights = correlated(50, 5) + 1e6, torch.randint(4, (50,))
    model = tb.Gaussian().fit(x, sample_weight=weights)
    close(model.covariance, x.T.cov(correction=0, fweights=weights), 1e-8)
    assert len(model.history["log_likelihood"]) == 1


@pytest.mark.parametrize("shrinkage", [0.0, 0.3, 1.0, "auto"])
def test_a_stream_ends_where_one_fit_does(shrinkage):
    x = correlated(3, 90, 6)
    whole, stream = tb.Gaussian(shrinkage=shrinkage).fit(x), tb.Gaussian(shrinkage=shrinkage)
    for part in x.split([1, 2, 0, 40, 47], 1):
        stream.partial_fit(part)
    close(stream.covariance, whole.covariance, 1e-9)
    for model in stream, whole:
        close(
            model.log_likelihood, model.to_distribution().log_prob(x.transpose(0, 1)).sum(0), 1e-9
        )


def test_a_stream_is_calibrated_in_constant_memory():
    x, model, sizes = correlated(20, 1300, 30), tb.Gaussian(shrinkage="auto"), set()
    for part in x[:, :300].split(16, 1):
        sizes.add(sum(buffer.numel() for buffer in model.partial_fit(part).buffers()))
    assert len(sizes) == 1
    assert 0.025 < (model.novelty(x[:, 300:]) > -math.log(0.05)).double().mean() < 0.075


@pytest.mark.parametrize("size", [5, 20, 100])
def test_few_rows_give_a_density_better_than_ledoit_and_wolfs(size):
    """Their target is the identity, so here the columns differ a little in scale."""
    x = correlated(10, size + 200, 60) * (0.5 * torch.randn(60)).exp()
    ours = tb.Gaussian(shrinkage="auto").fit(x[:, :size]).log_prob(x[:, size:]).mean()
    peer = sum(LedoitWolf().fit(one[:size]).score(one[size:]) for one in x.numpy()) / 10
    assert ours > peer


def test_dead_copied_and_quiet_columns():
    x = correlated(1200, 8).float()
    x[:, 0], x[:, 1], x[:, 2] = 3.3, x[:, 7], (x[:, 2] - 2 * x[:, 2].std()).relu()
    model = tb.Gaussian(shrinkage="auto").fit(x[:200])
    assert 0.01 < (model.novelty(x[200:]) > -math.log(0.05)).double().mean() < 0.1
    assert (model.novelty(x[200:] + 20 * torch.eye(8)[0]) > math.log(200)).all()


def test_a_rate_beside_prices_still_counts():
    x, units = correlated(400, 5), torch.tensor([1e-4, 1e5, 1, 1e3, 1e-2]).double()
    plain, scaled = (tb.Gaussian(shrinkage="auto").fit(rows) for rows in (x, x * units))
    close(scaled.covariance / units.outer(units), plain.covariance, 0.01)


def test_missing_cells_with_shrinkage_and_in_a_stream():
    x = correlated(600, 5)
    gaps = x.masked_fill(torch.rand_like(x) < 0.15, torch.nan)
    stream = tb.Gaussian(shrinkage="auto")
    for part in gaps.split(100):
        stream.partial_fit(part)
    for model in stream, tb.Gaussian(shrinkage="auto").fit(gaps):
        assert model.log_prob(x).mean() > tb.Gaussian().fit(x).log_prob(x).mean() - 0.05
    assert (
        tb.Gaussian(shrinkage="auto")
        .fit(gaps[:4].nan_to_num().T)
        .log_prob(x[:3, :4])
        .isfinite()
        .all()
    )


def test_bad_input_is_named_and_changes_nothing():
    for bad in -0.1, 2, "oas", True:
        with pytest.raises(ValueError, match="shrinkage"):
            tb.Gaussian(shrinkage=bad)
    x = correlated(30, 3)
    model = tb.Gaussian().partial_fit(x)
    before = copy.deepcopy(model.state_dict())
    for bad, message in (x[:, :2], "3 features"), (x / 0, "infinite"):
        with pytest.raises(ValueError, match=message):
            model.partial_fit(bad)
    assert same_state(model.state_dict(), before)
