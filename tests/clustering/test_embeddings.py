import numpy as np
import pandas as pd
import pytest
import shapes
import torch
from scipy import stats
from sklearn.metrics import roc_auc_score
from support import MIXTURES, ari, close, three

import torchbayes as tb
from torchbayes.cli import main
from torchbayes.families.gaussian.normal_spherical import NormalSpherical
from torchbayes.families.gaussian.normal_tied import NormalTied
from torchbayes.nn import DPMixtureLayer

X, TRUTH = shapes.embeddings(np.random.default_rng(0))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_embeddings_as_they_come(dtype, device):
    x = torch.tensor(X).to(device, dtype)
    model = tb.Clustering(seed=0).fit(x[:700])
    assert "cosine" in model.summary() and ari(TRUTH[700:], model.predict(8 * x[700:])) == 1
    assert model.sample(3).shape == (3, 384) and model.mixture.means.shape[1] == 384


def test_an_unseen_class_a_zero_vector_and_gradients(tmp_path):
    x = torch.tensor(X)
    x[0] = 0
    tb.save(tb.Clustering(seed=0).fit(x[:700][TRUTH[:700] > 0]), tmp_path / "model.pt")
    model = tb.load(tmp_path / "model.pt")
    assert roc_auc_score(TRUTH[700:] == 0, model.outlier_probability(x[700:])) > 0.99
    assert (model.outlier_probability(x[700:])[TRUTH[700:] > 0] > 0.5).double().mean() < 0.05
    assert model.outlier_probability(x[:1]) == 1 and model.predict_proba(x[:1]).isfinite().all()
    between = (x[TRUTH == 1][1] + x[TRUTH == 2][1]).double()[None].requires_grad_()
    assert torch.autograd.gradcheck(model.log_prob, between, fast_mode=True)
    assert torch.autograd.gradcheck(model.predict_proba, between, fast_mode=True)


def test_fewer_rows_than_features_and_one_population():
    assert ari(TRUTH[:150], tb.Clustering(seed=0).fit(X[:150]).predict(X[:150])) == 1
    assert (
        tb.Clustering(seed=0).fit(np.random.default_rng(0).normal(size=(600, 256))).n_clusters == 1
    )


def test_a_stream_sorted_by_class(monkeypatch):
    monkeypatch.setattr("torchbayes.clustering.prepare.reservoir.SUBSAMPLE_ROWS", 400)
    model = tb.Clustering(seed=0)
    for k in range(5):
        model.partial_fit(X[k == TRUTH])
    assert ari(TRUTH, model.predict(X)) == 1 and abs(model.describe()["size"].sum() - 1000) < 5
    with pytest.raises(ValueError, match="384 features"):
        model.partial_fit(X[:, :3])


@pytest.mark.parametrize("name", MIXTURES)
@pytest.mark.parametrize("covariance", ["tied", "spherical"])
def test_tied_and_spherical(name, covariance, device):
    truth = torch.arange(300) % 3
    x = torch.tensor(np.random.default_rng(0).normal(size=(300, 3))) + 9 * truth[:, None]
    x[::20, 1] = torch.nan
    model = MIXTURES[name](covariance=covariance).fit(x.to(device))
    assert ari(truth, model.predict(x.to(device))) > 0.9
    scales = getattr(model, "scale_matrices", model.covariances)
    expected = (
        scales[:1] if covariance == "tied" else scales[:, :1, :1] * torch.eye(3, device=device)
    )
    close(scales, expected.expand_as(scales))


def test_their_evidence_is_scipys():
    x, mean, zero = three(5)[0], torch.ones(2).double(), torch.zeros(2).double()
    numbers = dict(
        zip(("kappa", "shape", "rate"), torch.tensor([0.4, 2.5, 3]).double(), strict=True)
    )
    rows, sigma = np.eye(5) + 1 / float(numbers["kappa"]), np.array([[2, 0.5], [0.5, 1]])
    prior = NormalSpherical.unchecked(mean=mean, rounding=zero, **numbers)
    law = stats.multivariate_t(np.ones(10), np.kron(rows, np.eye(2)) * 3 / 2.5, df=5)
    whiten = torch.tensor(np.linalg.inv(np.linalg.cholesky(sigma)))
    tied = NormalTied.unchecked(mean=mean, rounding=zero, kappa=numbers["kappa"], whiten=whiten)
    for family, own in (
        (prior, law),
        (tied, stats.multivariate_normal(np.ones(10), np.kron(rows, sigma))),
    ):
        whole = family.log_marginal(family.statistics(x))
        close(whole, own.logpdf(x.flatten()))
        first = family.statistics(x[:4])
        close(family.posterior(first).log_predictive(x[4:])[0], whole - family.log_marginal(first))


@pytest.mark.parametrize("covariance", ["tied", "spherical"])
def test_the_layer_trains_on_them_and_is_grouped(covariance):
    x = torch.nn.functional.normalize(torch.tensor(X)).requires_grad_()
    layer = DPMixtureLayer(384, covariance=covariance, max_clusters=8, window=512, seed=0)
    for batch in x.split(512):
        layer(batch)[0].sum().backward()
    assert x.grad.isfinite().all() and x.grad.any()
    model = tb.Clustering(mixture=layer).fit(x)
    assert ari(TRUTH, model.predict(x)) > 0.95 and model.groups.shape == (8,)


def test_files_of_vectors(tmp_path):
    np.save(tmp_path / "x.npy", X)
    pd.DataFrame({"id": np.arange(1000), "vector": list(X)}).to_parquet(tmp_path / "x.parquet")
    for name in "x.npy", "x.parquet":
        assert main(["cluster", str(tmp_path / name), "--out", str(tmp_path / f"{name}.out")]) == 0
        assert ari(TRUTH, pd.read_csv(tmp_path / f"{name}.out/labels.csv").cluster.tolist()) == 1
        assert list((tmp_path / f"{name}.out").glob("tensorboard/*/rows/tensors.tsv"))
