import numpy as np
import pytest
import torch
from scipy import optimize, stats
from support import close

import torchbayes as tb


def line(*shape):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(*shape, 2)) + 1
    return x, x @ [2.0, -1.0] + 5 + 0.5 * rng.standard_t(3, shape)


def test_a_direct_maximisation_agrees(device):
    x, y = line(300)
    weights = np.random.default_rng(1).uniform(0, 2, 300)
    best = optimize.minimize(
        lambda p: -weights @ stats.t.logpdf(y, np.exp(p[4]), x @ p[:2] + p[2], np.exp(p[3])),
        [2, -1, 5, 0, 1],
    )
    model = tb.StudentTRegression().fit(torch.tensor(x, device=device), y, sample_weight=weights)
    close(model.log_likelihood, -best.fun)
    found = torch.stack([*model.coef, model.intercept, model.scale.log(), model.df.log()])
    close(found, best.x, 1e-4)
    line_only = stats.t.logpdf(y, float(model.df), model.predict(x).cpu(), float(model.scale))
    close(model.log_prob(x, y), line_only)


def test_the_distribution_covers_new_responses_with_many_predictors():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(2400, 128, generator=generator)
    y = x[:, :16].mean(1) + 0.3 * torch.randn(2400, generator=generator)
    new = tb.StudentTRegression().fit(x[:400], y[:400]).to_distribution(x[400:])
    levels = stats.t.cdf(y[400:], new.df, new.loc, new.scale)
    assert abs((abs(levels - 0.5) < 0.45).mean() - 0.9) < 0.04


def test_intervals_cover():
    x, y = line(600, 240)
    model = tb.StudentTRegression().fit(x[:, :200], y[:, :200])
    slopes = (model.coef - torch.tensor([2, -1])).abs() < 1.96 * model.coef_stderr
    intercepts = (model.intercept - 5).abs() < 1.96 * model.intercept_stderr
    for covered in slopes, intercepts:
        assert abs(covered.double().mean() - 0.95) < 3 * (0.95 * 0.05 / covered.numel()) ** 0.5
    low, high = (end.numpy() for end in model.predict_interval(x[:, 200:]))
    assert abs(((low < y[:, 200:]) & (y[:, 200:] < high)).mean() - 0.95) < 0.01


def test_outliers_units_and_origins():
    x, y = line(300)
    y[:20] += 1e7
    plain = tb.StudentTRegression().fit(x, y)
    assert (plain.coef - torch.tensor([2, -1])).abs().max() < 0.15
    moved = tb.StudentTRegression().fit(x * [1e-8, 1e8] + [1e-4, 0], 1e3 * y + 1e9)
    close(moved.coef * torch.tensor([1e-11, 1e5]).double(), plain.coef, 1e-5)
    close(moved.df, plain.df, 1e-5)


def test_constant_and_copied_predictors():
    x, y = line(200)
    wide = np.column_stack([x, x[:, 0], np.full(200, 0.1)])
    with pytest.warns(tb.FitWarning, match="not determined"):
        model = tb.StudentTRegression(df=3).fit(wide, y)
    assert model.df == 3
    close(model.predict(wide), tb.StudentTRegression(df=3).fit(x, y).predict(x), 1e-5)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_too_few_rows_are_fitted_exactly_with_a_warning(size):
    x, y = line(size)
    with pytest.warns(tb.FitWarning) as caught:
        close(tb.StudentTRegression().fit(x, y).predict(x), y, 1e-6)
    assert "no maximum" in str(caught[0].message)


def test_bad_responses():
    x, y = line(20)
    for bad, message in (y[1:], "one response"), (y * np.nan, "NaN"), (y * np.inf, "infinite"):
        with pytest.raises(ValueError, match=message):
            tb.StudentTRegression().fit(x, bad)


@pytest.mark.filterwarnings("ignore::torchbayes.FitWarning")
@pytest.mark.parametrize(("size", "dim", "df"), [(21, 3, 3), (50, 10, 1e6)])
def test_two_standard_errors_cover_the_slopes_in_small_samples(size, dim, df):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(400, size, dim))
    model = tb.StudentTRegression().fit(x, rng.standard_t(df, (400, size)) + x.sum(-1))
    errors = (model.coef - 1) / model.coef_stderr
    assert 0.92 <= (errors.abs() < 2).double().mean() <= 0.98
    assert model.scale.min() > 0.1  # none has collapsed onto a few rows


def test_a_gaussian_of_too_few_rows_gives_advice_that_it_can_take():
    with pytest.warns(tb.FitWarning) as caught:
        tb.Gaussian().fit(np.random.default_rng(0).normal(size=(3, 5)))
    assert all("df" not in str(warning.message) for warning in caught)
