"""The streaming head: what it learns, how sure it is, and where it can go."""

import copy

import numpy as np
import onnxruntime
import pytest
import torch
import torch.nn.functional as F
from models.test_wide_rows import features
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from support import close, same_state

import torchbayes as tb
from torchbayes.nn import GaussianClassifier, fit_mixture

DIGITS = load_digits()
ORDER = np.random.default_rng(0).permutation(1797)
X, Y = torch.tensor(DIGITS.data[ORDER]).float() / 16, torch.tensor(DIGITS.target[ORDER])


def streamed(x, y, order, classes=10, **options):
    head = GaussianClassifier(x.shape[1], classes, **options)
    for rows in order.split(64):
        head.update(x[rows], y[rows])
    return head


def test_digits_in_any_order_are_as_accurate_as_logistic_regression():
    """On these pixels its log loss is higher than the peer's, at any temperature."""
    peer = LogisticRegression(C=10, max_iter=500).fit(X[:1200], Y[:1200])
    accuracies = []
    for order in torch.arange(1200), Y[:1200].argsort(), Y[:1200].argsort(descending=True):
        logs = streamed(X, Y, order)(X[1200:])
        accuracies.append(float((logs.argmax(1) == Y[1200:]).double().mean()))
        assert abs(logs.exp().amax(1).mean() - accuracies[-1]) < 0.02
    assert min(accuracies) >= peer.score(X[1200:], Y[1200:]) and np.ptp(accuracies) < 0.01


@pytest.mark.parametrize("dim", [3, 100])
def test_stated_probabilities_come_true_on_overlapping_normals(dim):
    generator = torch.Generator().manual_seed(dim)
    y = torch.randint(4, (12_000,), generator=generator)
    x = torch.randn(12_000, dim, generator=generator) + 1.5 * torch.eye(4, dim)[y]
    sure, found = streamed(x, y, torch.arange(6000), 4)(x[6000:]).exp().max(1)
    for is_in_band in sure < 0.6, sure >= 0.6:
        assert abs(sure[is_in_band].mean() - (found == y[6000:])[is_in_band].double().mean()) < 0.04


def test_unseen_classes_are_novel_and_have_no_probability():
    head = streamed(X, Y, (Y[:1200] < 7).nonzero()[:, 0])
    assert roc_auc_score(Y[1200:] >= 7, head.novelty(X[1200:])) > 0.95
    assert head(X).exp()[:, 7:].max() == 0 and head(X).isfinite().all()
    close(head(X).exp().sum(1), 1, 1e-5)


def test_the_state_is_of_fixed_size_and_the_pooled_scatter_is_exact():
    head = streamed(X, Y, Y.argsort())
    fresh = GaussianClassifier(64, 10)
    assert [b.shape for b in head.buffers()] == [b.shape for b in fresh.buffers()]
    deviations = X.double() - head.means[Y]
    between = head.statistics_cells_mean - head.means[:, None]
    between = (between * head.statistics_cells_count.sqrt()[..., None]).flatten(0, 1)
    close(head.statistics_scatter + between.T @ between, deviations.T @ deviations, 1e-8)
    fresh.load_state_dict(head.state_dict())
    assert torch.equal(fresh(X), head(X)) and torch.equal(copy.deepcopy(head)(X), head(X))
    with pytest.raises(RuntimeError, match="10 classes"):
        GaussianClassifier(64, 5).load_state_dict(head.state_dict())


def test_decay_follows_features_that_drift():
    heads = [streamed(X, Y, torch.arange(900), decay=decay) for decay in (1.0, 0.995)]
    for head in heads:
        for rows in torch.arange(900, 1500).split(50):
            head.update(X[rows], (Y[rows] + 1) % 10)
    kept, faded = (
        (head(X[1500:]).argmax(1) == (Y[1500:] + 1) % 10).double().mean() for head in heads
    )
    assert faded > 0.9 > kept


def test_bad_input_is_named_and_changes_nothing():
    with pytest.raises(tb.NotFittedError, match="update"):
        GaussianClassifier(64, 10)(X)
    head = GaussianClassifier(64, 10).update(X[:1], Y[:1])
    assert head(X).isfinite().all() and head.novelty(X).isfinite().all()
    before = copy.deepcopy(head.state_dict())
    for x, y, message in [
        (X[:5, :9], Y[:5], "64 features"),
        (X[:5], Y[:4], "one for each row"),
        (X[:5], Y[:5] + 10, "0 to 9"),
        (X[:5] * torch.nan, Y[:5], "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            head.update(x, y)
    head.update(X[:5], torch.full((5,), -100))
    assert same_state(head.state_dict(), before)


def test_gradients_autocast_and_leading_dimensions():
    head = streamed(X, Y, torch.arange(600))
    rows = X[:2].double().requires_grad_()
    for method in head, head.log_prob, head.novelty:
        assert torch.autograd.gradcheck(method, rows, fast_mode=True)
    loss = head(rows).sum()
    with torch.autocast("cpu"):
        mixed = head.half()(X[:6].view(2, 3, 64))
    assert torch.equal(mixed.view(6, 10), head(X[:6]))
    head.update(X[600:700], Y[600:700])
    loss.backward()  # an update leaves an earlier graph whole


def test_frozen_and_in_onnxruntime(tmp_path):
    head = streamed(X, Y, (Y < 9).nonzero()[:, 0])
    frozen = head.freeze()
    close(frozen.novelty(X), head.novelty(X), 1e-3)
    close(frozen.log_prob(X), head.log_prob(X), 1e-3)
    sizes = [{0: torch.export.Dim("rows")}]
    torch.onnx.export(frozen, (X[:9],), tmp_path / "head.onnx", dynamic_shapes=sizes, dynamo=True)
    session = onnxruntime.InferenceSession(tmp_path / "head.onnx")
    for rows in X[:1], X[:50]:
        close(session.run(None, {session.get_inputs()[0].name: rows.numpy()})[0], head(rows), 1e-3)


def test_its_prior_helps_a_fit_on_new_classes():
    """Rows vary mostly along directions that all classes share, which one shot cannot show."""
    x, y = features(2000, 64, 25)
    generator = torch.Generator().manual_seed(0)
    x = x + 3 * torch.randn(2000, 4, generator=generator) @ torch.randn(4, 64, generator=generator)
    head = GaussianClassifier(64, 20).update(x[y < 20], y[y < 20])
    new, truth = x[y >= 20], y[y >= 20] - 20
    plain, helped = (
        fit_mixture(new[:5], 5, labels=truth[:5], prior=prior, steps=1).predict_log_proba(new[5:])
        for prior in (None, head.prior)
    )
    assert (helped.argmax(1) == truth[5:]).double().mean() > 0.95
    assert F.nll_loss(helped, truth[5:]) < F.nll_loss(plain, truth[5:]) / 2
