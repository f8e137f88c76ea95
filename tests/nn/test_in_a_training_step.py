"""What a training step hands over: padding, masks, hard queries and leading dimensions."""

import pytest
import torch
from support import close
from torch.utils._python_dispatch import TorchDispatchMode

import torchbayes as tb
from torchbayes.nn import DPMixtureLayer, fit_mixture, fit_student_t


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def test_a_query_in_the_wrong_class_has_a_finite_loss_and_gradient():
    classes = torch.arange(20) % 4
    centres = torch.randn(4, 64)
    support = torch.normal(centres[classes], 0.1).requires_grad_()
    fit = fit_mixture(support, 4, labels=classes, steps=1)
    loss = torch.nn.functional.nll_loss(fit.predict_log_proba(centres), classes[1:5])
    loss.backward()
    assert loss.isfinite() and support.grad.isfinite().all() and support.grad.any()


@pytest.mark.parametrize("gap", [10, 100, 1000])
def test_the_widths_of_a_fit_do_not_follow_the_gap(gap):
    x = torch.randn(100, 3) + gap * (torch.arange(100)[:, None] % 2)
    variances = fit_mixture(x, 2).covariances.diagonal(0, -2, -1)
    assert ((variances > 0.5) & (variances < 3)).all()


def test_a_fit_scores_any_leading_dimensions_and_no_rows():
    fit, draws = fit_mixture(torch.randn(60, 3), 2, steps=2), torch.randn(4, 6, 3)
    close(fit.log_prob(draws), fit.log_prob(draws.flatten(0, 1)).view(4, 6), 1e-5)
    assert fit.log_prob(torch.empty(0, 3)).shape == (0,)


def test_vmap_returns_a_batch_of_fits():
    x = torch.randn(3, 40, 2).double() + 9 * (torch.arange(40)[:, None] % 2)
    labels = torch.arange(40) % 2
    mapped = torch.vmap(lambda rows: fit_mixture(rows, 2, labels=labels, steps=2))(x)
    close(mapped.means, fit_mixture(x, 2, labels=labels.expand(3, -1), steps=2).means)


def test_covariances_too_large_for_memory_are_refused_at_once():
    with pytest.raises(MemoryError, match="covariance"):
        fit_mixture(torch.randn(2, 400_000), 2, covariance="full", steps=1)


def test_padding_of_weight_zero_may_be_nan():
    x = torch.randn(2, 25, 3)
    padded = torch.nn.functional.pad(x, (0, 0, 0, 5), value=torch.nan)
    weights = (~padded[..., 0].isnan()).float()
    close(fit_student_t(padded, sample_weight=weights, df=4).loc, fit_student_t(x, df=4).loc, 1e-5)


def test_a_row_of_zeros_has_a_gradient_that_can_be_squared():
    vectors = torch.randn(150, 64) + 3 * torch.randn(3, 64)[torch.arange(150) % 3]
    zeros = torch.zeros(1, 64, requires_grad=True)
    tb.Clustering(seed=0, resamples=0).fit(vectors).log_prob(zeros).backward()
    assert zeros.grad.square().isfinite().all()


def test_an_attention_mask_of_integers_is_a_mask():
    tokens, mask = torch.randn(2, 6, 3), (torch.arange(6) < torch.tensor([[4], [6]]))
    by_integers, by_booleans = (DPMixtureLayer(3, seed=0)(tokens, m) for m in (mask.long(), mask))
    torch.testing.assert_close(by_integers, by_booleans)


def test_a_mask_makes_the_layer_read_nothing_back(monkeypatch):
    class NoReading(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            name = operation.overloadpacket.__name__
            assert name not in ("nonzero", "masked_select", "_local_scalar_dense")
            if name == "index":
                assert all(index is None or index.dtype != torch.bool for index in arguments[1])
            return operation(*arguments, **options or {})

    layer, x = DPMixtureLayer(3, window=100, seed=0), torch.randn(120, 3)
    mask = torch.arange(10) < 6
    with tb.use_backend("tensor"):
        layer(x[:100])
        layer(x[100:110])
        with NoReading():
            log_density = layer(x[110:], mask)[0]
    assert torch.equal(log_density != 0, mask)


def test_a_warning_names_the_data_set_that_it_is_about():
    x = torch.randn(15, 30, 2)
    x[13] = 1
    with pytest.warns(tb.FitWarning, match="13"):
        tb.StudentT().fit(x)
