"""The Bayesian last layer, against its formulas in other forms and against counting."""

import copy

import numpy as np
import onnxruntime
import pytest
import torch
from scipy import optimize, special, stats
from sklearn.linear_model import BayesianRidge
from support import close, same_state

import torchbayes as tb
from torchbayes.nn import GaussianRegressor


def linear(n, dim, targets=1, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x, slopes, noise = (
        torch.randn(shape, generator=generator, dtype=torch.float64)
        for shape in ((n, dim), (dim, targets), (n, targets))
    )
    return x, x @ slopes / dim**0.5 + 0.5 * noise.cumsum(1) + 3


def test_the_evidence_is_that_of_a_gaussian_process_at_its_best_ridge():
    """The contrasts of y are normal with the kernel I + X X' / ridge, times the noise."""
    x, y = linear(40, 1)
    contrasts = np.linalg.qr(np.eye(40)[:, :39] - 1 / 40)[0].T
    features, values = contrasts @ x.numpy(), contrasts @ y.numpy()[:, 0]
    log_noises = np.linspace(-4, 2, 61)

    def loss(power):
        kernel = np.eye(39) + features @ features.T / 10**power
        logs = [
            stats.multivariate_normal(cov=np.exp(s) * kernel).logpdf(values) for s in log_noises
        ]
        return -special.logsumexp(logs, b=0.1)

    best = optimize.minimize_scalar(loss, bounds=(-5, 5))
    close(GaussianRegressor(1).log_evidence(x, y), -best.fun - np.log(40) / 2, 1e-5)


def test_it_agrees_with_bayesian_ridge_and_streams():
    x, y = linear(400, 30)
    peer, head = BayesianRidge().fit(x, y[:, 0]), GaussianRegressor(30)
    for rows in torch.arange(400).split(37):
        head.update(x[rows], y[rows])
    close(head.coef[0], peer.coef_, 2e-3)
    close(head.intercept[0], peer.intercept_, 2e-3)
    close(head(x), GaussianRegressor(30).update(x, y)(x), 1e-8)


@pytest.mark.parametrize("n, dim", [(30, 5), (60, 100), (300, 100)])
def test_intervals_cover_and_widen_away_from_the_rows(n, dim):
    covered = []
    for seed in range(20):
        x, y = linear(n + 200, dim, 2, seed)
        head = GaussianRegressor(dim, 2).update(x[:n], y[:n])
        frozen = head.freeze(torch.float64)
        levels = stats.t.cdf(y[n:], float(frozen.df), frozen(x[n:]), frozen.scale(x[n:]))
        covered.append((abs(levels - 0.5) < 0.45).mean())
    assert abs(np.mean(covered) - 0.9) < 0.04
    assert (frozen.scale(10 * x[n:]) > frozen.scale(x[n:])).all()
    assert head.to_distribution(x[:6].view(2, 3, dim)).log_prob(y[0]).shape == (2, 3)


def test_features_in_other_units_are_used():
    x, y = linear(700, 20)
    x = x * torch.logspace(-6, 6, 20).double()
    assert (GaussianRegressor(20).update(x[:200], y[:200])(x[200:]) - y[200:]).std() < 0.56


def test_weights_decay_and_epochs():
    x, y = linear(600, 4)
    weights = torch.arange(600) < 200
    plain = GaussianRegressor(4).update(x[:200], y[:200])
    close(GaussianRegressor(4).update(x, y, sample_weight=weights)(x), plain(x))
    faded = GaussianRegressor(4, decay=0.98).update(x, y).update(x, -y)
    assert (faded(x) + y).std() < 0.6 and faded.metrics()["rows"] < 51
    once = plain.freeze().scale(10 * x)
    for _ in range(9):
        plain.update(x[:200], y[:200])
    close(plain.freeze().scale(10 * x) / once, 1, 0.05)


def test_gradients_and_autocast():
    x, y = linear(30, 3, 2)
    head = GaussianRegressor(3, 2).update(x, y)
    rows = x.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda rows: head.log_evidence(rows, y), rows, atol=1e-3)
    assert torch.autograd.gradcheck(lambda rows: head.to_distribution(rows).log_prob(y), rows)
    with torch.autocast("cpu"):
        mixed = GaussianRegressor(3, 2).half().update(x, y)(x.float())
    assert mixed.equal(head(x.float()))


def test_saving_and_export(tmp_path):
    x, y = linear(100, 6, 2)
    head, x = GaussianRegressor(6, 2, decay=0.999).update(x, y), x.float()
    tb.save(head, tmp_path / "head.pt")
    loaded = tb.load(tmp_path / "head.pt")
    assert loaded.decay == 0.999 and loaded(x).equal(head(x))
    sizes = [{0: torch.export.Dim("rows")}]
    path = tmp_path / "head.onnx"
    torch.onnx.export(head.freeze(), (x[:9],), path, dynamic_shapes=sizes, dynamo=True)
    session = onnxruntime.InferenceSession(path)
    close(session.run(None, {session.get_inputs()[0].name: x.numpy()})[0], head(x), 1e-5)
    assert 0.5 < head.metrics()["r_squared"] < 0.95


def test_bad_input_is_named_and_changes_nothing():
    x, y = linear(20, 3)
    with pytest.raises(tb.NotFittedError, match="update"):
        GaussianRegressor(3)(x)
    head = GaussianRegressor(3).update(x[:1], y[:1])
    assert head.to_distribution(x).log_prob(y).isfinite().all()
    before = copy.deepcopy(head.state_dict())
    for rows, targets, message in [
        (x[:, :2], y, "3 features"),
        (x, y[:5], "y must have shape"),
        (x, y * torch.nan, "y holds NaN"),
        (x * torch.nan, y, "input holds NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            head.update(rows, targets)
    assert same_state(head.state_dict(), before)
