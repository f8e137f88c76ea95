import numpy as np
import pytest
import torch
from scipy import integrate, stats
from support import SHORT, close

import torchbayes as tb

NAN = [np.nan] * 4
X1 = [1, 1, -1, -1, 2, 2, -2, -2, *NAN]
TWO_MODES = np.column_stack([X1, [1, -1, 1, -1, *NAN, 2, 2, -2, -2]])
COLLINEAR = np.column_stack([X1, [1, 1, -1, -1, *NAN, 2, 2, -2, -2]])
THETA = np.linspace(0, 1, 2001)


def distance(draws, grid, density):
    """The Kolmogorov-Smirnov distance to an unnormalised density."""
    below = integrate.cumulative_trapezoid(density, grid, initial=0)
    return stats.kstest(draws.cpu().flatten(), lambda v: np.interp(v, grid, below / below[-1]))[0]


def linkage(y):
    density = (2 + THETA) ** y[0] * (1 - THETA) ** (y[1] + y[2]) * THETA ** y[3]
    return density / integrate.trapezoid(density, THETA)


def correlation(model):
    covariance = model.trace["covariance"]
    return covariance[..., 0, 1] / (covariance[..., 0, 0] * covariance[..., 1, 1]).sqrt()


def test_linkage_matches_the_exact_density(device):
    counts = [(125, 18, 20, 34), (13, 2, 2, 3), (14, 0, 1, 5)]
    moments = [(0.62281, 0.05094), (0.57040, 0.14990), (0.83112, 0.10794)]
    model = tb.GeneticLinkage(seed=0).fit(torch.tensor(counts, device=device))
    densities = model.log_posterior(THETA[::20]).exp().cpu().numpy()
    for index, (y, (mean, deviation)) in enumerate(zip(counts, moments, strict=True)):
        drawn = model.trace["theta"][..., index]
        assert drawn.numel() == 20_000
        assert distance(drawn, THETA, linkage(y)) < 0.015
        assert max(abs(drawn.mean() - mean), abs(drawn.std() - deviation)) < deviation / 30
        assert np.abs(densities[index] - linkage(y)[::20]).max() < 0.02 * linkage(y).max()


def test_the_dirichlet_method_is_near(device):
    model = tb.GeneticLinkage(method="dirichlet", seed=0)
    drawn = model.fit(torch.tensor([3, 2, 2, 3], device=device)).trace["theta"]
    assert drawn.shape == (100, 200)
    assert distance(drawn, THETA, linkage((3, 2, 2, 3))) < 0.06
    assert 0.5 < model.acceptance_rate < 1
    tight = tb.GeneticLinkage(method="dirichlet", epsilon=0.02, **SHORT).fit([3, 2, 2, 3])
    assert tight.acceptance_rate < 0.1
    with pytest.raises(ValueError, match="hopeless"):
        tb.GeneticLinkage(method="dirichlet", epsilon=0.01, seed=0).fit([900, 0, 900, 0])


def test_a_curve_of_the_users_own():
    def hardy_weinberg(t):
        return torch.stack([t**2, 2 * t * (1 - t), (1 - t) ** 2], -1)

    concentration = torch.tensor([50.0, 20.0, 12.0]).expand(6000, 3)
    theta, proposals = tb.draw_near_curve(
        concentration,
        lambda p: p[:, 0] + p[:, 1] / 2,
        hardy_weinberg,
        epsilon=0.01,
        generator=torch.Generator().manual_seed(0),
    )
    # Kept draws have the Dirichlet's density along the curve, times the accepted band's width.
    t = THETA[1:-1]
    density = stats.dirichlet([50, 20, 12]).pdf([t**2, 2 * t * (1 - t), (1 - t) ** 2])
    density = np.r_[0, density / integrate.trapezoid(density, t), 0]
    assert distance(theta, THETA, density) < 1.95 / 6000**0.5  # the 0.1% point
    unfiltered = stats.dirichlet([50, 20, 12]).rvs(6000, random_state=0) @ [1, 0.5, 0]
    assert distance(torch.tensor(unfiltered), THETA, density) > 2 * 1.95 / 6000**0.5
    assert proposals.mean() > 3


def test_the_correlation_has_its_two_modes(device):
    model = tb.IncompleteNormal(mean=0, chains=1000, warmup=50, draws=200, seed=0)
    r, grid = correlation(model.fit(torch.tensor(TWO_MODES, device=device))), 2 * THETA - 1
    assert distance(r, grid, (1 - grid**2) ** 4.5 / (1.25 - grid**2) ** 8) < 0.015
    assert r.abs().max() <= 1
    for side in r[r > 0], -r[r < 0]:
        assert abs((side.histc(20, 0, 1).argmax() + 0.5) / 20 - 0.824) < 0.05
    assert (model.trace["mean"] == 0).all()


def test_an_improper_posterior_is_named_and_a_weak_prior_mends_it():
    with pytest.raises(ValueError, match="improper.*NormalWishart"):
        tb.IncompleteNormal(mean=0, seed=0).fit(COLLINEAR)
    prior = tb.NormalWishart([0, 0], 0.01, 3, 0.1)
    model = tb.IncompleteNormal(mean=0, prior=prior, warmup=100, draws=100, seed=0).fit(COLLINEAR)
    assert (correlation(model) > 0.9).double().mean() > 0.95


def test_complete_data_give_the_closed_form_posterior():
    x = np.random.default_rng(0).normal(size=(8, 2))
    trace = tb.IncompleteNormal(chains=500, warmup=0, draws=20, seed=0).fit(x).trace
    scatter = 8 * x[:, 0].var()
    laws = stats.t(6, x[:, 0].mean(), (scatter / 48) ** 0.5), stats.invgamma(3, scale=scatter / 2)
    for drawn, law in zip([trace["mean"], trace["covariance"][..., 0]], laws, strict=True):
        assert stats.kstest(drawn[..., 0].flatten(), law.cdf).pvalue > 1e-3


def test_pooled_intervals_cover():
    rng = np.random.default_rng(0)
    full = rng.multivariate_normal(np.zeros(3), 0.6 + 0.4 * np.eye(3), (600, 60))
    x = torch.tensor(np.where(rng.random(full.shape) < 0.2, np.nan, full))
    filled = tb.IncompleteNormal(chains=2, warmup=20, draws=25, seed=0).fit(x).impute(x, 10)
    assert filled.shape == (10, 600, 60, 3)
    assert (filled == x)[:, ~x.isnan()].all()
    pooled = tb.pool(filled.mean(2), filled.var(2) / 60, complete_df=59)
    assert 0.93 <= ((pooled.low < 0) & (pooled.high > 0)).double().mean() <= 0.97


def test_a_users_model_of_censored_data():
    y, normal = torch.tensor([-0.3, 0.4, 0.8, 1.0, 1.0, 1.0]).double(), stats.norm

    def impute(theta, y, generator):
        u = torch.rand(len(theta), 6, dtype=y.dtype, generator=generator)
        above = theta[:, None] - torch.special.ndtri(u * torch.special.ndtr(theta[:, None] - 1))
        return torch.where(y < 1, y, above)

    model = tb.DataAugmentation(
        impute,
        lambda z, y, generator: torch.normal(z.mean(1), 6**-0.5, generator=generator),
        0.0,
        log_conditional=lambda t, z, y: torch.tensor(normal.logpdf(t, z.mean(1, True), 6**-0.5)),
        chains=400,
        warmup=10,
        draws=50,
        seed=0,
    ).fit(y)
    grid = np.linspace(-2, 4, 301)
    exact = normal.pdf(y[:3, None].numpy(), grid).prod(0) * normal.sf(1, grid) ** 3
    assert distance(model.trace["theta"], grid, exact) < 0.015
    close(model.log_posterior(grid, y).exp(), exact / integrate.trapezoid(exact, grid), 0.01)
    assert (model.history["theta/q05"] < model.history["theta/q95"]).all()


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"posterior must return tensors of shape \(2"):
        tb.DataAugmentation(lambda t, *_: t, lambda z, *_: z.sum(), 0.0, **SHORT).fit([1.0])
    for counts in [1, 2, 3], [1, 2, 3, -1], [1, 2, 3, 0.5]:
        with pytest.raises(ValueError, match="counts must"):
            tb.GeneticLinkage().fit(counts)


def test_extend_knows_its_data_in_any_container():
    def posterior(z, y, generator):
        return y["values"].mean() + torch.randn(z.shape, generator=generator)

    y = {"values": torch.arange(3.0), "note": ("a", 1)}
    model = tb.DataAugmentation(lambda theta, *_: theta, posterior, 0.0, **SHORT).fit(y)
    assert model.extend(dict(y), draws=2).trace["theta"].shape == (2, 12)
    for other in {**y, "values": torch.arange(3.0).flip(0)}, {**y, "note": ("a", 2)}:
        with pytest.raises(ValueError, match="the data that fit was given"):
            model.extend(other, draws=2)


@pytest.mark.parametrize("seed, size", enumerate([40, 200, 1000]))
def test_a_score_beside_its_items_and_a_measure_in_two_units_keep_their_identities(seed, size):
    rng = np.random.default_rng(seed)
    items = rng.normal(5, 1, (size, 1)) + rng.normal(size=(size, 4))
    x = np.c_[items, items.mean(1), 32 + 1.8 * items[:, 0]]
    x[rng.random(x.shape) < 0.08] = np.nan
    filled = tb.IncompleteNormal(chains=4, draws=50, seed=0).fit(x).impute(x, 5, seed=0)
    close(filled[..., :4].mean(-1), filled[..., 4], 1e-3)
    close(32 + 1.8 * filled[..., 0], filled[..., 5], 1e-3)
    close(filled[..., :4].std(1).mean(), items.std(0).mean(), 0.03)
