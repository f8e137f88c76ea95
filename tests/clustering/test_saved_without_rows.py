"""A saved model gives the same answers, and none of the rows."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from support import ROOT, ari

import torchbayes as tb
from torchbayes.lightning import FitData, FitModule


def rows(size, dim, seed=0):
    """Three overlapping groups, and one row far from them all."""
    rng = np.random.default_rng(seed)
    centres = 5 / dim**0.5 * rng.normal(size=(3, dim)) + 3 * np.eye(3, dim)
    x = centres[np.arange(size) % 3] + rng.normal(size=(size, dim))
    x[0] += 25
    return torch.from_numpy(x)


def tensors_in(value):
    if isinstance(value, dict):
        return [one for item in value.values() for one in tensors_in(item)]
    return [value] if isinstance(value, torch.Tensor) else []


def shows_a_row(state, model, x):
    """Whether any vector is a row: as it is, encoded, projected, or about the profile's origin."""
    clusters = model._members[0]
    forms = [
        x,
        clusters.landmarks.encoding(x),
        clusters.coordinates(x),
        x - clusters.profile.origin,
    ]
    return any(
        torch.cdist(one.double().reshape(-1, form.shape[1]), form.double()).min() < 1e-5
        for form in forms
        for one in tensors_in(state)
        if one.ndim > 1 and one.shape[-1] == form.shape[1] and one.numel()
    )


def saved_and_loaded(model, folder, **options):
    tb.save(model, folder / "model.pt", **options)
    return tb.load(folder / "model.pt")


@pytest.mark.parametrize(("size", "dim"), [(90, 3), (700, 3), (300, 12), (300, 64)])
def test_a_saved_model_holds_no_row_and_gives_the_same_answers(size, dim, tmp_path):
    x, new = rows(size, dim), rows(50, dim) + 0.3
    model = tb.Clustering(seed=0).partial_fit(x)
    from_state = tb.Clustering()
    from_state.load_state_dict(model.state_dict())
    for loaded in saved_and_loaded(model, tmp_path), from_state, pickle.loads(pickle.dumps(model)):
        assert not shows_a_row(dict(loaded.named_buffers()), model, x)
        for name in "predict_proba", "confidence", "outlier_p_value", "outlier_probability":
            assert torch.equal(getattr(loaded, name)(new), getattr(model, name)(new))
        assert loaded.summary() == model.summary()
        pd.testing.assert_frame_equal(loaded.describe(), model.describe())
        if dim < 48:
            assert [*map(loaded.to_sql, (1, 4, 9))] == [*map(model.to_sql, (1, 4, 9))]
    tb.save(model, tmp_path / "whole.pt", rows=True)
    assert shows_a_row(torch.load(tmp_path / "whole.pt"), model, x)


def test_what_needs_the_rows_says_so_and_works_with_them(tmp_path):
    x = rows(300, 4)
    model = tb.Clustering(seed=0).partial_fit(x)
    loaded = saved_and_loaded(model, tmp_path)
    assert torch.equal(loaded.merge(0, 1).predict(x), model.merge(0, 1).predict(x))
    assert torch.equal(loaded.cut(2).outlier_p_value(x), model.cut(2).outlier_p_value(x))
    assert ari(tb.Clustering().fit(x, previous=loaded).predict(x), model.predict(x)) == 1
    calls = [
        lambda one: one.split(0, 2).weights,
        lambda one: one.cut(2).stability,
        lambda one: torch.tensor(len(one.merge(0, 1).to_sql())),
        lambda one: one.partial_fit(x + 0.1).weights,
    ]
    for call in calls:
        with pytest.raises(ValueError, match="rows=True"):
            call(loaded)
        whole = saved_and_loaded(model, tmp_path, rows=True)
        assert torch.equal(call(whole), call(copy.deepcopy(model)))


def test_a_checkpoint_of_lightning_holds_no_row(tmp_path):
    x, module = rows(200, 4), FitModule(tb.Clustering(seed=0))
    trainer = pl.Trainer(max_epochs=-1, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(module, FitData(x))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    assert not shows_a_row(torch.load(tmp_path / "last.ckpt"), module.model, x)


def test_an_old_file_keeps_its_rows_until_it_is_saved_again(tmp_path):
    old = tb.load(ROOT / "tests/fixtures/format_4/clustering.pt")
    x = old.references_0_sample_x
    assert old.split(0, 2).n_clusters == old.n_clusters + 1
    again = saved_and_loaded(old, tmp_path)
    assert not shows_a_row(again.state_dict(), old, x)
    assert torch.equal(again.predict_proba(x), old.predict_proba(x))
    assert (again.to_sql(), again.verdict) == (old.to_sql(), old.verdict)
    assert (again.confidence(x) - old.confidence(x)).abs().mean() < 0.02
