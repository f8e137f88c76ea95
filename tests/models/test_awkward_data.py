"""Data that break other libraries, each with its right answer."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import (
    DENSITIES,
    MIXTURES,
    MODELS,
    arguments,
    ari,
    close,
    fitted,
    outcome,
    three,
    unwarned,
)

import torchbayes as tb

X, TRUTH = three()
every_density = pytest.mark.parametrize("name", DENSITIES)
every_mixture = pytest.mark.parametrize("name", MIXTURES)
EXTRA = {"constant": torch.full((150, 1), 0.1).double(), "copy": 2 * X[:, :1] + 1}


def centre(model):
    if hasattr(model, "weights"):
        mixture = getattr(model, "mixture", model)
        return mixture.weights @ mixture.means
    return model.loc if hasattr(model, "loc") else model.trace["mean"].mean((0, 1))


@every_density
def test_float32_near_ten_thousand(name):
    x = (three(40_000)[0] / 10 + 10_000).float()
    found = DENSITIES[name]().fit(x).log_prob(x[:500])
    plain = x.double() - 10_000
    assert found.dtype == torch.float32
    close(found.mean(), DENSITIES[name]().fit(plain).log_prob(plain[:500]).mean(), 1e-3)


@every_density
def test_columns_in_units_far_apart(name):
    scaled = X * torch.tensor([1e-8, 1e8], dtype=torch.float64)
    close(DENSITIES[name]().fit(scaled).log_prob(scaled), fitted(name).log_prob(X), 1e-6)


@every_density
@pytest.mark.parametrize("extra", EXTRA)
def test_a_constant_or_copied_column(name, extra):
    x, model = torch.cat([X, EXTRA[extra]], 1), DENSITIES[name]()
    if name == "incomplete" and extra == "constant":
        with pytest.raises(ValueError, match="column is constant"):
            model.fit(x)
        return
    if name == "incomplete":
        without_copy = x.index_fill(1, torch.tensor(2), torch.nan)
        close(model.fit(x).impute(without_copy)[0], x, 1e-3)
        return
    with unwarned():
        model.fit(x)
    assert model.log_prob(x).isfinite().all()
    if hasattr(model, "predict"):
        assert ari(TRUTH, model.predict(x)) == 1
    else:
        assert "no maximum" in model.summary()
        close(model.loc[2], 0.1 if extra == "constant" else 2 * model.loc[0] + 1, 1e-6)


@every_mixture
def test_integers_win_no_cluster_of_zero_variance(name):
    x, truth = three(900)
    x = x.round().long()
    model = MIXTURES[name]().fit(x)
    assert ari(truth, model.predict(x)) > 0.98
    assert torch.linalg.eigvalsh(model.covariances).min() > 0.1


@every_density
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (4, 9)])
def test_one_row_and_more_columns_than_rows(name, shape):
    x = torch.tensor(np.random.default_rng(0).normal(5, size=shape))
    if name == "incomplete":
        with pytest.raises(ValueError, match="rows are too few"):
            DENSITIES[name]().fit(x)
        return
    with unwarned():
        model = DENSITIES[name]().fit(x)
    assert model.log_prob(x).isfinite().all()
    assert (model.log_prob(x) > model.log_prob(x + 10)).all()
    assert (centre(model) - x.mean(0)).abs().max() < (3 if len(x) > 1 else 0.05)


@every_mixture
def test_more_components_than_distinct_values(name):
    x, options = torch.tensor([0.0, 10.0]).repeat(20), {"n_components": 5}
    with unwarned():
        model = MIXTURES[name](**(options if name in ("gibbs", "student_mixture") else {})).fit(x)
    assert model.log_prob(x).isfinite().all()
    close(model.weights.sum(), 1)
    assert (model.means[model.predict(x), 0] - x).abs().max() < 1


@pytest.mark.parametrize("name", [*MIXTURES, "student"])
@pytest.mark.parametrize("size", [150, 40_000])
def test_one_absurd_row(name, size):
    x, truth = three(size)
    x = x.float()
    spoiled = torch.cat([x[:1] + 1e7 * x.std(0), x])
    with unwarned():
        model = DENSITIES[name]().fit(spoiled)
    if name in MIXTURES:
        assert ari(truth[:2000], model.predict(x[:2000])) == 1
    else:
        assert (model.loc - x.mean(0)).abs().max() < x.std(0).max() / 2


@every_density
def test_rows_of_weight_zero_do_not_count(name):
    x, weights = torch.cat([X, 1e6 * X[:50]]), (torch.arange(200) < 150).double()
    x[-1] = torch.inf
    found, expected = DENSITIES[name]().fit(x, sample_weight=weights), fitted(name)
    close(found.log_prob(X).mean(), expected.log_prob(X).mean(), 0.01)


@pytest.mark.parametrize("name", [*DENSITIES, "regression"])
def test_bad_input_is_named_and_changes_nothing(name):
    x, *y = arguments(name)
    model = fitted(name)
    before, infinite, ones = outcome(name, model), x.clone(), torch.ones(150)
    infinite[7, 0] = -torch.inf
    for rows, weights, message in [
        (infinite, None, "Row 7, column 0 is infinite"),
        (x[:0], None, "empty"),
        (x, -ones, "not negative"),
        (x, ones * torch.nan, "finite"),
        (x, 0 * ones, "sample_weight above zero"),
        (x, ones[1:], "one weight for each row"),
        ([[1.0, 2.0], [3.0]], None, "rectangular"),
        ([["a"], ["b"]], None, "numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(rows, *(part[: len(rows)] for part in y), sample_weight=weights)
    with pytest.raises(ValueError, match="features, but x has 3"):
        model(torch.zeros(5, 3))
    with pytest.raises(ValueError, match="infinite"):
        model(infinite)
    assert model(x[:0]).shape == (0,)
    assert torch.equal(outcome(name, model), before)


@every_density
def test_sizes_that_happen_to_be_equal(name):
    """Three data sets, chains, components and features give what a loop gives."""
    x = torch.stack([three(dim=3, seed=seed)[0] for seed in range(3)])
    options = (
        {"chains": 3} if name in ("gibbs", "gibbs_dp", "finite_mixtures", "incomplete") else {}
    )
    model = DENSITIES[name](**options).fit(x)
    looped = torch.stack([DENSITIES[name](**options).fit(one).log_prob(one) for one in x])
    close(model.log_prob(x).mean(1), looped.mean(1), 0.01 if options else 1e-4)
    close(model.log_prob(x[:, :3]), model.log_prob(x)[:, :3])
    close(model.log_prob(x[1, :3])[1], model.log_prob(x)[1, :3])


@pytest.mark.parametrize("name", ["svdp", "gaussian", "student"])
def test_as_many_data_sets_as_rows(name):
    x = torch.tensor(np.random.default_rng(0).normal(size=(12, 12, 1)))
    weights = torch.arange(1.0, 13).expand(12, 12).mT / 6
    fits = [
        DENSITIES[name]().fit(*pair[:1], sample_weight=pair[1])
        for pair in zip(x, weights, strict=True)
    ]
    found = DENSITIES[name]().fit(x, sample_weight=weights).log_prob(x)
    close(found, torch.stack([fit.log_prob(one) for fit, one in zip(fits, x, strict=True)]), 1e-3)


@every_density
def test_the_density_integrates_to_one_and_samples_follow_it(name):
    model, grid = DENSITIES[name]().fit(X[:, 0]), torch.linspace(-400, 400, 16_001).double()
    below = torch.cumulative_trapezoid(model.log_prob(grid).exp(), grid)
    close(below[-1], 1, 1e-4)
    drawn = model.sample(4000, seed=0)[:, 0]
    assert stats.kstest(drawn, lambda v: np.interp(v, grid[1:], below)).pvalue > 1e-3


@pytest.mark.parametrize("name", MODELS)
def test_a_call_before_fit(name):
    for call in lambda m: m.summary(), lambda m: m.history, lambda m: outcome(name, m):
        with pytest.raises(tb.NotFittedError, match="call fit first"):
            call(MODELS[name]())
