import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from support import ari, close, three, unwarned

import torchbayes as tb
from torchbayes.core.special import student_constant
from torchbayes.families.tails import Sums
from torchbayes.inference import student_em


def heavy(size, df=3.0, seed=0):
    return np.random.default_rng(seed).standard_t(df, size)


def test_outliers_move_the_gaussian_only(device):
    x = torch.tensor(np.random.default_rng(0).normal(size=23) + 20 * (np.arange(23) >= 20))
    model, gaussian = tb.StudentT().fit(x.to(device)), tb.Gaussian().fit(x.to(device))
    assert abs(model.loc.item() - x[:20].mean()) < 0.3
    close(gaussian.loc, x.mean())
    close(gaussian.covariance, x.var(correction=0))
    precisions = model.expected_precision(x)
    close(precisions, (model.a + 0.5).cpu() / (model.b.cpu() + (x - model.loc.cpu()) ** 2 / 2))
    close(model.b / model.a, model.scale_matrix[0, 0])
    assert precisions[20:].max() < precisions[:20].min() / 10


@pytest.mark.parametrize("df", [0.5, 1, 2, 5, 20, 100])
@pytest.mark.parametrize("size", [10, 30, 100, 1000, 100_000])
def test_never_below_scipy(df, size):
    x = 3 + 2 * heavy(size, df)
    model = tb.StudentT().fit(x)
    own = model.df.item(), model.loc.item(), model.scale_matrix.sqrt().item()
    close(model.log_likelihood, stats.t.logpdf(x, *own).sum(), 1e-8)
    # Starting SciPy at our answer is quicker on many rows, and the harder test of an optimum.
    fitted = stats.t.fit(x) if size <= 1000 else stats.t.fit(x, own[0], loc=own[1], scale=own[2])
    assert model.log_likelihood >= stats.t.logpdf(x, *fitted).sum() - 1e-3
    assert (model.history["log_likelihood"].diff() >= 0).all()


@pytest.mark.parametrize("missing", [False, True])
def test_many_dimensions_match_a_direct_maximisation(missing, device):
    x = stats.multivariate_t([1, -2], [[2, 0.8], [0.8, 1]], 4, seed=0).rvs(300)
    weights, gaps = np.random.default_rng(1).uniform(0, 2, 300), np.arange(300) < 90 * missing

    def loss(p):
        root, df = np.array([[p[2], 0], [p[3], p[4]]]), np.exp(p[5])
        both = stats.multivariate_t(p[:2], root @ root.T, df).logpdf(x)
        return -weights @ np.where(gaps, stats.t.logpdf(x[:, 0], df, p[0], abs(p[2])), both)

    best = optimize.minimize(loss, [1, -2, 1, 0, 1, 1])
    rows = torch.tensor(np.where(gaps[:, None] & [False, True], np.nan, x), device=device)
    model = tb.StudentT().fit(rows, sample_weight=weights)
    close(model.log_likelihood, -best.fun)
    close(model.loc, best.x[:2], 1e-4)
    close(model.df, np.exp(best.x[5]), 1e-3)


@pytest.mark.parametrize("df", [0.5, 4.0, 300.0])
def test_the_a_step_is_newtons_on_the_likelihood_of_the_rows_themselves(df):
    x = torch.tensor(stats.multivariate_t([0, 0], np.eye(2), 1.3 * df, seed=1).rvs(50_000))
    distances, start = x.square().sum(-1), torch.full((1, 1), df).double()

    def likelihood(step):
        moved = df * step[0].exp()
        tails = (moved + 2) / 2 * torch.log1p(distances * (-step[1]).exp() / moved)
        return (student_constant(moved, 2) - step[1] - tails).sum()

    zero = torch.zeros(2).double()
    gradient, hessian = torch.func.grad(likelihood)(zero), torch.func.hessian(likelihood)(zero)
    newton = -torch.linalg.solve(hessian, gradient)[0]
    latents = student_em.e_step(distances[None, None], 2, zero[:1], start[..., None], None)
    sums = Sums.of_complete(latents.series.sum(-1), 2)
    moved, _ = student_em.a_step(start, sums, start < 0, torch.ones_like(start))
    close((moved / df).log()[0, 0], newton, 1e-3)


def test_light_tails_reach_the_cap_quickly():
    x = np.random.default_rng(0).uniform(size=2000)
    model = tb.StudentT().fit(x)
    assert model.df == student_em.MOST_DF
    assert len(model.history["df"]) < 20
    assert "cap" in model.summary()
    close(model.log_likelihood, tb.Gaussian().fit(x).log_likelihood, 1e-5)


def test_ties_give_a_finite_fit_and_a_warning():
    x = np.concatenate([np.zeros(80), heavy(20)])
    with pytest.warns(tb.FitWarning, match="no maximum"):
        model = tb.StudentT().fit(x)
    assert model.log_prob(x).isfinite().all()
    close(model.loc, 0, 1e-6)


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e6, 1e9)])
def test_units_and_origin(unit, origin):
    x = 0.01 * heavy(1000)
    plain, moved = tb.StudentT().fit(x), tb.StudentT().fit(unit * x + origin)
    close((moved.loc - origin) / unit, plain.loc)
    close(moved.scale_matrix / unit**2 / plain.scale_matrix, 1, 1e-6)
    close(moved.df, plain.df, 1e-6)


@pytest.mark.parametrize("df", [0.3, 150, 250, 1e5, 1e12])
def test_the_density_is_accurate_at_any_df(df):
    x = heavy(50)
    model = tb.StudentT(df=df).fit(x)
    assert model.df == df
    close(model.log_prob(x), stats.t.logpdf(x, df, model.loc, model.scale_matrix[0].sqrt()))


def test_the_df_step_uses_autograd_in_any_mode(monkeypatch):
    x, calls, grad = torch.tensor(heavy(500), requires_grad=True), [], torch.autograd.grad
    monkeypatch.setattr(torch.autograd, "grad", lambda *a, **k: calls.append(1) or grad(*a, **k))
    doubled = 2 * x
    expected = tb.StudentT().fit(doubled).df
    assert calls and x.grad is None and not expected.requires_grad
    for mode in torch.no_grad, torch.inference_mode:
        with mode():
            assert tb.StudentT().fit(2 * x).df == expected
    doubled.sum().backward()
    close(x.grad, 2)


def test_each_data_set_stops_on_its_own():
    x = np.stack([heavy(400, df) for df in (0.6, 3, 30)])
    together = tb.StudentT().fit(x[..., None])
    alone = [tb.StudentT().fit(one) for one in x]
    assert len({len(model.history["df"]) for model in alone}) > 1
    close(together.df, [model.df for model in alone], 1e-8)


@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_the_mixture_learns_each_df(covariance, device):
    parts = [stats.multivariate_t([c, 0], df=df, seed=0).rvs(n) for c, df, n in SHAPES]
    x = torch.tensor(np.concatenate(parts), device=device)
    model = tb.StudentTMixture(2, covariance=covariance, seed=0).fit(x)
    assert ari(np.arange(3500) < 2000, model.predict(x)) > 0.99
    assert 1.7 < model.df[0] < 2.4 and 5 < model.df[1] < 14
    fields = (v.cpu().numpy() for v in (model.weights, model.means, model.scale_matrices, model.df))
    each = [w * stats.multivariate_t(*rest).pdf(x.cpu()) for w, *rest in zip(*fields, strict=True)]
    close(model.log_prob(x), np.log(sum(each)))
    free = 13 if covariance == "full" else 11
    close(model.aic(x), 2 * free - 2 * model.log_likelihood)
    close(model.bic(x), math.log(3500) * free - 2 * model.log_likelihood)


SHAPES = (0, 2, 2000), (30, 8, 1500)


@pytest.mark.costly
def test_bic_picks_the_number_of_clusters_and_history_is_the_winners():
    x = three(300)[0]
    with unwarned():
        models = [tb.StudentTMixture(count, seed=0).fit(x) for count in (2, 3, 4)]
    assert np.argmin([model.bic(x) for model in models]) == 1
    for model in models:
        close(model.history["log_likelihood"][-1], model.log_prob(x).sum())


def test_conversion_to_distributions():
    x = three()[0]
    for model, rows in [
        (tb.Gaussian().fit(x), x),
        (tb.StudentT(df=3).fit(x[:, 0]), x[:, 0]),
        (tb.StudentTMixture(2, df=3, seed=0).fit(x[:, 0]), x[:, 0]),
    ]:
        close(model.to_distribution().log_prob(rows), model.log_prob(rows))
    model = tb.SVDPMixture(seed=0).fit(x)
    close(model.to_distribution().mean, model.weights @ model.means)
    model = tb.StudentT().fit(x)
    close(model.to_distribution().log_prob(x), model.log_prob(x))
