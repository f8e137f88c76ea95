"""The differentiable fits, against finite differences and under PyTorch's transforms."""

import copy

import pytest
import torch
from sklearn.metrics import adjusted_rand_score
from support import close, three
from torch.autograd import gradcheck
from torch.utils._pytree import tree_map

import torchbayes as tb
from torchbayes.nn import fit_mixture, fit_student_t

COVARIANCES = ["full", "diag", "tied", "spherical"]


def overlapping(*batch):
    torch.manual_seed(0)
    return torch.randn(*batch, 12, 2).double() + 3.5 * (torch.arange(12) % 2)[:, None]


def outputs(fit):
    query = torch.ones(1, fit.means.shape[-1]).to(fit.means)
    parts = fit.weights, fit.means, fit.covariances, fit.elbo, fit.log_prob(query)
    return torch.cat([part.flatten() for part in (*parts, fit.responsibilities[..., 0, :])])


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(("steps", "alpha"), [(3, None), (None, None), (3, 1.0), (None, 1.0)])
def test_gradients_of_rows_and_weights(covariance, steps, alpha):
    def result(x, weights):
        options = dict(covariance=covariance, steps=steps, alpha=alpha)
        return outputs(fit_mixture(x, 2, sample_weight=weights, **options))

    given = overlapping().requires_grad_(), torch.linspace(0.5, 2, 12).double().requires_grad_()
    assert gradcheck(result, given, fast_mode=True)


@pytest.mark.parametrize("steps", [3, None])
def test_gradients_of_the_prior(steps):
    def result(mean, kappa, scale):
        prior = tb.NormalWishart(mean, kappa, 4.0, torch.diag_embed(scale))
        return outputs(fit_mixture(overlapping(2), 2, prior=prior, steps=steps))

    given = torch.ones(2), torch.tensor(0.1), torch.tensor([2.0, 3.0])
    assert gradcheck(result, [value.double().requires_grad_() for value in given], fast_mode=True)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("dim", [2, 40])
def test_it_finds_clusters_and_each_step_raises_the_bound(covariance, dim):
    x, y = three(300, dim)
    fit = fit_mixture(x, 3, covariance=covariance)
    assert adjusted_rand_score(y, fit.predict_proba(x).argmax(-1)) == 1
    if covariance != "tied":  # whose covariance is a point estimate
        bounds = [fit_mixture(x.double(), 5, covariance=covariance, steps=n).elbo for n in range(5)]
        assert (torch.stack(bounds).diff() > -1e-8).all()


def test_one_component_has_the_exact_evidence_and_predictive():
    x, prior = overlapping(), tb.NormalWishart([0.0, 0.0], 0.1, 4.0, 2.0)
    fit, statistics = fit_mixture(x, 1, prior=prior), prior.statistics(x)
    torch.testing.assert_close(fit.elbo, prior.log_marginal(statistics))
    torch.testing.assert_close(fit.log_prob(x), prior.posterior(statistics).log_predictive(x))


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(("steps", "alpha"), [(4, None), (4, 1.0), (None, 1.0)])
def test_empty_and_duplicated_components_stay_finite(covariance, steps, alpha):
    x = torch.tensor([[0.0, 1.0], [5.0, 1.0]]).repeat(4, 1).requires_grad_()
    values = outputs(fit_mixture(x, 6, covariance=covariance, steps=steps, alpha=alpha))
    values.sum().backward()
    assert values.isfinite().all()
    assert x.grad.isfinite().all()


def test_labels_pin_rows_and_name_components():
    x, y = map(torch.as_tensor, three())
    labels = torch.where(torch.arange(len(y)) < 15, 2 - y, -1)
    assert torch.equal(fit_mixture(x, 3, labels=labels).responsibilities.argmax(-1), 2 - y)
    with pytest.raises(ValueError, match="from 0 to 1"):
        fit_mixture(x, 2, labels=labels)


def test_padding_and_the_batch_change_nothing():
    x = overlapping(3)
    padded = torch.cat([x, torch.full((3, 5, 2), torch.nan)], 1)
    fit = fit_mixture(padded, 2, sample_weight=torch.arange(17) < 12)
    torch.testing.assert_close(fit.means[1], fit_mixture(x[1], 2).means)


def loss(x, covariance="full"):
    return fit_mixture(x, 2, steps=2, alpha=1.0, covariance=covariance).log_prob(x).sum()


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_unrolled_under_transforms(covariance):
    def own(x):
        return loss(x, covariance)

    x = overlapping(3).requires_grad_()
    expected = torch.autograd.grad(own(x), x)[0]
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(own))(x.detach()), expected)
    compiled = torch.compile(own, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(torch.autograd.grad(compiled(x), x)[0], expected)
    with torch.autocast("cpu"):
        mixed = own(x.float())
    torch.testing.assert_close(mixed, own(x.float()))


def test_the_student_fit_under_transforms():
    def pooled(rows):
        return fit_student_t(rows, df=4).loc.sum()

    x = overlapping(3).requires_grad_()
    expected = torch.autograd.grad(pooled(x), x)[0]
    torch.testing.assert_close(torch.func.grad(pooled)(x.detach()), expected)
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(pooled))(x.detach()), expected)


def test_a_plain_fit_names_the_differentiable_one():
    with pytest.warns(UserWarning, match="fit_mixture"):
        tb.SVDPMixture(seed=0).fit(three()[0].requires_grad_())


def test_the_gradient_of_statistics_at_no_weight():
    x, prior = overlapping(), tb.NormalWishart([0.0, 0.0], 0.1, 5.0, 1.0)

    def score(weights):
        return prior.posterior(prior.statistics(x, weights)).log_predictive(x[:5]).sum()

    weights, step = torch.zeros(12).double().requires_grad_(), 1e-8 * torch.eye(12).double()[1]
    expected = (score(step) - score(0 * step)) / 1e-8
    found = torch.autograd.grad(score(weights), weights)[0][1]
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e25])
def test_float32_gives_the_fit_and_gradient_of_float64(unit):
    x = torch.randn(4, 80, 6) + 5 * torch.randn(4, 2, 6).repeat(1, 40, 1) + 100
    results = []
    for dtype in torch.float32, torch.float64:
        rows = x.to(dtype, copy=True).requires_grad_()
        fit = tb.nn.fit_mixture(rows * unit, 3, steps=4)
        fit.elbo.sum().backward()
        results.append([fit.responsibilities.double(), rows.grad.double()])
    torch.testing.assert_close(*results, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("steps", [3, None])
@pytest.mark.parametrize("gap", [10, 100, 10_000])
def test_widths_do_not_grow_with_the_gap_between_clusters(gap, steps):
    x = torch.randn(200, 3, generator=torch.Generator().manual_seed(0))
    x[100:] += gap
    variances = fit_mixture(x, 2, steps=steps).covariances.diagonal(0, -1, -2)
    assert variances.min() > 0.6 and variances.max() < (1.5 if gap < 1000 else 1 + 1e-6 * gap**2)


def test_few_shot_logits_are_finite_and_about_as_sure_as_they_are_right():
    generator = torch.Generator().manual_seed(0)
    mixing = torch.randn(24, 128, generator=generator)
    truth = torch.arange(55) % 5
    codes = 0.7 * torch.randn(60, 5, 24, generator=generator)[:, truth]
    x = ((codes + torch.randn(60, 55, 24, generator=generator)) @ mixing).requires_grad_()
    fit = fit_mixture(x, 5, labels=torch.where(torch.arange(55) < 15, truth, -1), steps=5)
    logs = fit.predict_log_proba(x[:, 15:])
    torch.nn.functional.nll_loss(logs.mT, truth[15:].expand(60, -1)).backward()
    accuracy = (logs.argmax(-1) == truth[15:]).double().mean()
    assert x.grad.isfinite().all() and 0.6 < accuracy < 0.95
    assert abs(logs.exp().amax(-1).mean() - accuracy) < 0.1


def test_a_fit_takes_sample_dimensions_and_comes_out_of_vmap():
    x, draws = overlapping(4), overlapping(5, 4)
    fit = fit_mixture(x, 2, steps=2)
    torch.testing.assert_close(fit.log_prob(draws)[3], fit.log_prob(draws[3]))
    mapped = torch.vmap(lambda rows: fit_mixture(rows, 2, steps=2))(x)
    torch.testing.assert_close(mapped.predict_log_proba(x), fit.predict_log_proba(x))
    torch.testing.assert_close(mapped.covariances, fit.covariances)
    assert fit_mixture(x, 2).converged.tolist() == [True] * 4


def test_the_student_fit_ignores_padding():
    x = overlapping(2)
    padded = torch.cat([x, torch.full((2, 5, 2), torch.nan)], 1)
    found = fit_student_t(padded, sample_weight=torch.arange(17) < 12, df=4)
    torch.testing.assert_close(found.loc, fit_student_t(x, df=4).loc)


def test_covariances_are_not_built_to_print_or_copy_a_fit(monkeypatch):
    fit = fit_mixture(overlapping(), 2, steps=3)
    monkeypatch.setattr(type(fit.posterior), "moments", lambda self: pytest.fail("built"))
    assert "means" in repr(fit)
    assert torch.equal(copy.deepcopy(fit).means, fit.means)


def test_the_leaves_of_a_fit_can_be_mapped_to_none():
    emptied = tree_map(lambda leaf: None, fit_mixture(overlapping(), 2, steps=3))
    assert emptied.elbo is None and emptied.temperature is None and emptied.converged is None


@pytest.mark.parametrize("covariance", ["full", "diag", "tied", "spherical"])
@pytest.mark.parametrize("sets", [3, 300])
def test_float32_follows_float64_where_a_set_has_no_spread(covariance, sets):
    """One set is a single row and padding, and one has two constant columns."""
    x = torch.randn(sets, 8, 8, generator=torch.Generator().manual_seed(0))
    x[1, :, 0], x[1, :, 1] = 0, 3.3
    weights = torch.ones(sets, 8)
    weights[0, :-1] = 0
    elbos = []
    for rows in x.requires_grad_(), x.double():
        fit = tb.nn.fit_mixture(rows, 2, sample_weight=weights, covariance=covariance, steps=2)
        assert torch.autograd.grad(fit.elbo.sum(), x)[0].isfinite().all()
        elbos.append(fit.elbo[:2])
    close(*elbos, 1e-3)


def test_a_list_gives_each_data_set_its_own_fit_and_gradient():
    torch.manual_seed(0)
    sets = [(torch.randn(n, 1).double() + 3 * (torch.arange(n) % 2)[:, None]) for n in (40, 70)]
    labels = [torch.full((len(x),), -100).index_fill(0, torch.tensor(0), 1) for x in sets]
    together = fit_mixture([x.requires_grad_() for x in sets], 2, labels=labels)
    gradients = torch.autograd.grad(together.means.sum(), sets)
    for place, x in enumerate(sets):
        alone = fit_mixture(x, 2, labels=labels[place])
        close(together.responsibilities[place], alone.responsibilities, 1e-8)
        close(together.predict_proba(sets)[place], alone.predict_proba(x), 1e-8)
        close(gradients[place], torch.autograd.grad(alone.means.sum(), x)[0], 1e-7)
    with pytest.raises(ValueError, match="one value for each row"):
        fit_mixture(sets, 2, sample_weight=[torch.ones(40), torch.ones(3)])


def test_extrapolation_ends_where_plain_steps_do():
    torch.manual_seed(0)
    x = torch.randn(8, 300, 2).double() + 2 * torch.randint(3, (8, 300, 1))
    close(fit_mixture(x, 3).elbo, fit_mixture(x, 3, steps=1500).elbo, 1e-8)
