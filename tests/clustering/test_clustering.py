import numpy as np
import pandas as pd
import pytest
import shapes
import torch
from scipy.cluster import hierarchy
from support import MIXTURES, ari, close, same_state, three
from torch.utils.data import DataLoader

import torchbayes as tb


def rng(seed=0):
    return np.random.default_rng(seed)


def fit(x, **options):
    return tb.Clustering(seed=0).fit(x, **options)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "make",
    [shapes.rings, shapes.moons, shapes.spirals, shapes.skewed, lambda r: shapes.skewed(r, 6)],
)
def test_shapes(make, seed):
    x, truth = make(rng(seed))
    model = fit(x)
    assert model.n_clusters == truth.max() + 1 < model.mixture.n_clusters
    assert ari(truth, model.predict(x)) > 0.97


@pytest.mark.parametrize("seed", range(4))
def test_noise_is_flagged_and_joins_nothing(seed):
    x, truth = shapes.rings(rng(seed), noise=80)
    model = fit(x)
    flagged = model.outlier_probability(x).numpy() > 0.5
    assert model.n_clusters == 2 and ari(truth[truth >= 0], model.predict(x)[truth >= 0]) > 0.99
    clear = np.abs(np.linalg.norm(x, axis=1)[:, None] - [1, 3]).min(1) > 0.4
    assert flagged[clear].mean() > 0.9 and flagged[truth >= 0].mean() < 0.02


@pytest.mark.parametrize("dim", [1, 2, 5])
@pytest.mark.parametrize("law", ["uniform", "lognormal", "student"])
def test_one_population_is_one_cluster(law, dim):
    r = rng()
    heavy = r.normal(size=(1500, dim)) / np.sqrt(r.chisquare(3, (1500, 1)) / 3)
    assert fit(heavy if law == "student" else getattr(r, law)(size=(1500, dim))).n_clusters == 1


@pytest.mark.parametrize("dim", [1, 2, 6])
def test_gaussians_that_touch_stay_apart(dim):
    x = rng().normal(size=(2400, dim))
    x[:, 0] += np.repeat([0, 4, 8], 800)
    assert fit(x).n_clusters == 3


def test_row_order_units_and_copies_do_not_matter():
    x, _ = shapes.moons(rng())
    expected = fit(x).predict(x)
    assert ari(expected, fit(x[::-1]).predict(x)) == 1
    assert ari(expected, fit(x * [1e-4, 1e5] + 7).predict(x * [1e-4, 1e5] + 7)) == 1
    assert ari(expected, fit(np.tile(x, (4, 1))).predict(x)) == 1
    assert ari(expected, fit(x, sample_weight=np.full(len(x), 9)).predict(x)) == 1


@pytest.mark.parametrize("name", MIXTURES)
def test_every_mixture_fitted_or_not(name, device, tmp_path):
    x, truth = three()
    x, given = x.to(device), MIXTURES[name]()
    model = tb.Clustering(mixture=given, seed=0).fit(x)
    assert ari(truth, model.predict(x)) == 1 and not given.state_dict().keys() - {"_extra_state"}
    grouped = tb.Clustering(mixture=given.fit(x)).fit(x)
    assert torch.equal(grouped.groups[given.predict(x)], grouped.predict(x))
    close(grouped.log_prob(x), given.log_prob(x))
    tb.save(grouped, tmp_path / "model.pt")
    close(tb.load(tmp_path / "model.pt", device=device).predict_proba(x), grouped.predict_proba(x))


def test_a_batch_missing_cells_and_a_loader(device):
    (x, truth), (other, other_truth) = shapes.moons(rng()), three(800)
    both = torch.stack([torch.tensor(x), other]).to(device)
    both[1, ::10, 0] = torch.nan
    model = fit(both)
    assert model.n_clusters.tolist() == [2, 3] and model.weights[0, 2] == 0
    assert (
        ari(truth, model.predict(both)[0]) > 0.99 and ari(other_truth, model.predict(both)[1]) > 0.9
    )
    close(model.predict_proba(both).sum(-1), 1)
    assert model.outlier_probability(both[0]).shape == (2, 800)
    assert len(model.describe()) == 5 and len(model.linkage) == len(model.alternatives) == 2
    loader = DataLoader(both[0], 100, shuffle=True)
    assert ari(truth, fit(loader).predict(loader)) > 0.99


def test_the_tree_and_its_cuts():
    x, _ = shapes.moons(rng())
    model = fit(x)
    before, count = model.state_dict(), int(model.mixture.n_clusters)
    assert hierarchy.is_valid_linkage(model.linkage) and hierarchy.is_monotonic(model.linkage)
    for k in range(1, count + 1):
        cut = model.cut(k)
        assert cut.n_clusters == k and (cut.weights.diff() <= 0).all()
        assert ari(hierarchy.cut_tree(model.linkage, k)[:, 0], cut.groups) == 1
    assert same_state(before, model.state_dict())
    assert len(model.alternatives) == 3 and 2 not in model.alternatives
    with pytest.raises(ValueError, match=f"at most {count}"):
        model.cut(count + 1)
    assert model.plot_tree().axes


def test_a_number_that_needs_a_finer_mixture():
    x = rng().normal(size=(300, 2))
    assert tb.Clustering(n_clusters=7, seed=0).fit(x).predict(x).unique().numel() == 7
    model = tb.Clustering(n_clusters=5, seed=0)
    with pytest.raises(ValueError, match="5 clusters cannot be made"):
        model.fit(np.repeat([1.0, 7.0], 20))
    with pytest.raises(tb.NotFittedError):
        model.predict(x)


def test_gradients():
    x, _ = shapes.rings(rng(), noise=80)
    model, rows = (
        fit(x),
        torch.tensor([[1.9, 0.3], [0.0, 2.6], [1.2, 0.0]]).double().requires_grad_(),
    )
    assert torch.autograd.gradcheck(model.predict_proba, rows)
    assert torch.autograd.gradcheck(model.outlier_probability, rows)


def test_the_description():
    r, group = rng(), np.repeat([0, 1], [200, 100])
    frame = pd.DataFrame({"noise": r.normal(size=300), "size": r.normal(size=300) + 16 * group + 5})
    frame["plan"] = np.where(r.random(300) < 0.9 - 0.8 * group, "free", "paid")
    model = fit(frame)
    table, means = model.describe(), frame.groupby(group)["size"].mean()
    assert table["size"].tolist() == [200, 100] and table.plan.tolist() == ["free", "paid"]
    close(table["size (column)"], means)
    assert table.distinguished_by[1].startswith(
        "size is high: 21, against 5 in the rest; plan is paid"
    )
    assert "separate nothing: noise\n" in model.summary() and "<pre>" in model._repr_html_()


@pytest.mark.parametrize("option", ["n_clusters", "mixture", "metric", "seed"])
def test_options_are_checked(option):
    with pytest.raises((ValueError, TypeError), match=option):
        tb.Clustering(**{option: "wrong"})
