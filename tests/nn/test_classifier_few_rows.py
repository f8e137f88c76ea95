"""The classifier on few rows, rare classes, several forms, other units, weights and soft labels."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from sklearn.metrics import roc_auc_score
from support import close, same_state

import torchbayes as tb
from torchbayes.nn import GaussianClassifier


def blobs(n, dim, count, gap=1.0, seed=0):
    generator = torch.Generator().manual_seed(seed)
    y = torch.arange(n) % count
    centres = gap * torch.randn(count, dim, generator=generator)
    return torch.randn(n, dim, generator=generator) + centres[y], y


def accuracy(head, x, y):
    return float((head(x).argmax(-1) == y).double().mean())


@pytest.mark.parametrize("dim, classes", [(256, 50), (20, 8), (64, 12)])
def test_it_is_near_the_nearest_mean_at_every_small_number_of_rows(dim, classes):
    x, y = blobs(1500, dim, classes, seed=dim)
    for n in classes, classes + 1, classes + 3, 2 * classes, 3 * classes + 1:
        head = GaussianClassifier(dim, classes).update(x[:n], y[:n])
        nearest = torch.cdist(x[500:].double(), head.means).argmin(1)
        assert accuracy(head, x[500:], y[500:]) > (nearest == y[500:]).double().mean() - 0.08


@pytest.mark.parametrize("dim", [3, 60])
def test_units_and_origins_hardly_matter(dim):
    """Columns whose variances are alike lend one another a little."""
    x, y = blobs(900, dim, 3, 3 / dim**0.5)
    moved = x.double() * torch.logspace(-3, 6, dim).double() + 5
    plain, other = (
        GaussianClassifier(dim, 3).update(rows[:600], y[:600])(rows[600:]) for rows in (x, moved)
    )
    assert (plain.exp() - other.exp()).abs().max() < 0.05


def test_a_flag_that_equals_the_class_is_used():
    noise, y = blobs(2000, 5, 2, 0.0)
    x = torch.cat([y[:, None].float(), 100 * noise], 1)
    assert accuracy(GaussianClassifier(6, 2).update(x[:1000], y[:1000]), x[1000:], y[1000:]) > 0.99


def test_a_frames_columns_are_matched_by_name():
    x, y = blobs(300, 8, 3)
    frame = pd.DataFrame(x.numpy(), columns=list("abcdefgh")).assign(y=y.numpy())[100:]
    head = GaussianClassifier(8, 3).update(frame.drop(columns="y"), frame["y"])
    assert head(frame[list("hgfedcba")]).equal(head(x[100:]))


def test_a_class_of_five_rows_is_recognised_and_balanced_gives_it_more():
    x, y = blobs(9000, 512, 3, 0.4)
    train = torch.cat([(y[:6000] < 2).nonzero()[:, 0], (y[:6000] == 2).nonzero()[:5, 0]])
    rare = x[6000:][y[6000:] == 2]
    plain, balanced = (
        accuracy(GaussianClassifier(512, 3, balanced=flag).update(x[train], y[train]), rare, 2)
        for flag in (False, True)
    )
    assert balanced >= plain > 0.6 and balanced > 0.9


def test_ten_epochs_are_no_more_evidence_than_one():
    x, y = blobs(3000, 33, 5, 0.5)
    head = GaussianClassifier(33, 5).update(x[:100], y[:100])
    once = accuracy(head, x[1000:], y[1000:])
    for _ in range(9):
        head.update(x[:100], y[:100])
    assert accuracy(head, x[1000:], y[1000:]) > once - 0.05


def test_two_good_rows_find_defects():
    x = 0.3 * blobs(402, 256, 1, 7.0)[0]
    is_bad = np.arange(400) >= 200
    x[202:] += 0.3 * blobs(1, 256, 1, 0.0, seed=1)[0]
    head = GaussianClassifier(256, 1).update(x[:2], [0, 0])
    assert roc_auc_score(is_bad, head.novelty(x[2:])) > 0.95


def test_an_interrupted_update_changes_nothing(monkeypatch):
    x, y = blobs(900, 16, 3)
    head = GaussianClassifier(16, 3).update(x[:300], y[:300])
    before = copy.deepcopy(head.state_dict())

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(GaussianClassifier, "_add_losses", interrupt)
    with pytest.raises(KeyboardInterrupt):
        head.update(x[300:], y[300:])
    assert same_state(head.state_dict(), before)


def test_decay_does_not_depend_on_the_batches():
    x, y = blobs(1000, 8, 2)
    whole, parts = (GaussianClassifier(8, 2, decay=0.99) for _ in range(2))
    for rows in torch.arange(1000).split(70):
        parts.update(x[rows], y[rows])
    close(whole.update(x, y).counts, parts.counts, 1e-6)
    close(whole.means, parts.means, 1e-4)


@pytest.mark.parametrize("dim", [4, 120])
def test_classes_of_several_forms_get_several_components_in_any_order(dim):
    x, forms = blobs(4000, dim, 24, 8 / dim**0.5)
    y, test = forms % 2, slice(3000, None)
    best = accuracy(
        GaussianClassifier(dim, 24).update(x[:3000], forms[:3000]), x[test], forms[test]
    )
    for order in torch.arange(3000), forms[:3000].argsort():
        head = GaussianClassifier(dim, 2)
        for rows in order.split(64):
            head.update(x[rows], y[rows])
        assert head.n_components.min() > 1 and accuracy(head, x[test], y[test]) > best - 0.02
    single = GaussianClassifier(dim, 2, components=1).update(x[:3000], y[:3000])
    assert single.n_components.tolist() == [1, 1]


def test_weights_and_soft_labels_give_the_weighted_counts_and_means():
    x, y = blobs(400, 6, 5)
    generator = torch.Generator().manual_seed(0)
    soft = (3 * F.one_hot(y) + torch.randn(400, 5, generator=generator)).double().softmax(1)
    weights = 2 * torch.rand(400, generator=generator).double()
    head = GaussianClassifier(6, 5).update(x, soft, sample_weight=weights)
    masses = (soft * weights[:, None]).T
    close(head.counts, masses.sum(1))
    close(head.means, masses @ x.double() / masses.sum(1, keepdim=True))
    hard, one_hot = (
        GaussianClassifier(6, 5).update(x, labels) for labels in (y, F.one_hot(y).float())
    )
    close(hard(x), one_hot(x), 1e-5)
    with pytest.raises(ValueError, match="add up to 1"):
        head.update(x, 2 * soft)


@pytest.mark.parametrize("dim", [5, 120])
def test_a_saved_head_answers_alike_and_holds_no_row(dim, tmp_path):
    x, y = blobs(300, dim, 3)
    head = GaussianClassifier(dim, 3, balanced=True).update(x, y)
    tb.save(head, tmp_path / "head.pt")
    loaded = tb.load(tmp_path / "head.pt")
    assert loaded.balanced and loaded(x).equal(head(x)) and loaded.novelty(x).equal(head.novelty(x))
    means = loaded.statistics_cells_mean.flatten(0, 1)
    assert torch.cdist(means, x.double()).min() > 0.01
    assert head.metrics()["rows"] == 300 and head.metrics()["n_classes"] == 3
