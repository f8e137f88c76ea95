"""Frozen models under compile, export, vmap and ONNX; and batches of unequal data sets."""

import functools

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from support import DENSITIES, MIXTURES, ari, three, unwarned

import torchbayes as tb
from benchmarks.samples import blobs

pytestmark = pytest.mark.filterwarnings("ignore::torchbayes.FitWarning")
KINDS = [*MIXTURES, "table", "wide table", "embeddings", "edited", "layer"]


@functools.cache
def fitted(kind):
    """A model, its rows, and their log densities and labels."""
    x = three(150, {"embeddings": 64, "wide table": 50}.get(kind, 4))[0].float()
    if kind == "layer":
        model = tb.nn.DPMixtureLayer(4, max_clusters=8, seed=0)
        density, responsibilities = model(x)
        return model, x, density, responsibilities.argmax(1)
    if kind == "wide table":
        x[:, 0] *= 1e4
    model = MIXTURES.get(kind, DENSITIES["clustering"])().fit(x)
    model = model.split(0, 2).merge(1, 2) if kind == "edited" else model
    return model, x, model.log_prob(x), model.predict(x)


@pytest.mark.parametrize("kind", KINDS)
def test_a_frozen_model_gives_the_models_answers_in_float32(kind):
    model, x, density, labels = fitted(kind)
    frozen = model.freeze()
    assert torch.float64 not in {buffer.dtype for buffer in frozen.buffers()}
    torch.testing.assert_close(frozen(x)[0], density, rtol=1e-4, atol=1e-3)
    assert torch.equal(frozen(x)[1].argmax(1), labels)
    torch.testing.assert_close(torch.func.vmap(frozen)(x[:, None])[1][:, 0], frozen(x)[1])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["svdp", "embeddings", "edited", "layer"])
def test_it_compiles_exports_and_runs_in_onnxruntime(kind, tmp_path):
    model, x, *_ = fitted(kind)
    frozen, shapes = model.freeze().eval(), [{0: torch.export.Dim("rows")}]
    expected = frozen(x)
    torch.testing.assert_close(
        torch.compile(frozen, fullgraph=True, backend="aot_eager")(x), expected
    )
    exported = torch.export.export(frozen, (x[:7],), dynamic_shapes=shapes)
    torch.testing.assert_close(exported.module()(x), expected)
    torch.onnx.export(exported, f=tmp_path / "model.onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    found = session.run(None, {session.get_inputs()[0].name: x.numpy()})
    torch.testing.assert_close(tuple(map(torch.tensor, found)), expected, rtol=1e-4, atol=1e-3)


def test_categories_cannot_be_frozen():
    frame = pd.DataFrame({"a": three()[0][:, 0], "b": ["p", "q", "r"] * 50})
    with pytest.raises(ValueError, match="to_sql"):
        tb.Clustering(resamples=0).fit(frame).freeze()


@pytest.mark.parametrize("name", DENSITIES)
def test_a_list_is_a_batch_whose_members_can_be_taken_out(name):
    sets = [three(size, seed=size)[0] for size in (90, 150, 120)]
    model = DENSITIES[name]().fit(sets)
    densities = model.log_prob(sets)
    assert [len(values) for values in densities] == [90, 150, 120]
    torch.testing.assert_close(model[2].log_prob(sets[2]), densities[2])
    if name in ("clustering", "svdp", "gaussian", "student"):
        alone = DENSITIES[name]().fit(sets[0])
        torch.testing.assert_close(alone.log_prob(sets[0]), densities[0], rtol=0.02, atol=0.02)


def test_each_member_may_have_its_own_number_of_clusters():
    sets = [three(size)[0] for size in (90, 150)]
    model = tb.Clustering(n_clusters=torch.tensor([2, 4]), resamples=0).fit(sets)
    assert model.n_clusters.tolist() == [2, 4]
    assert int(model[1].n_clusters) == 4


@pytest.mark.parametrize("kind", [tb.Clustering, tb.SVDPMixture])
def test_a_list_of_data_frames_is_a_batch(kind):
    def table(size, levels):
        x, truth = three(size)
        return pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "c": np.array(levels)[truth]}), truth

    (first, first_truth), (second, second_truth) = table(150, list("pqr")), table(90, list("qrs"))
    tables = [first, second[["c", "b", "a"]]]
    model = kind(seed=0).fit(tables)
    assert model.columns == ["a", "b", "c"]
    for labels, truth in zip(model.predict(tables), (first_truth, second_truth), strict=True):
        assert ari(truth, labels) == 1
    assert torch.equal(model[1].predict(second), model.predict(tables)[1])
    with pytest.raises(ValueError, match="Data set 1 has the columns"):
        model.fit([first, second[["a", "b"]]])


def test_members_of_a_batch_are_clustered_as_they_are_alone(monkeypatch):
    """They are tiny, small and too large to share a search, and one lies in a plane."""
    monkeypatch.setattr("torchbayes.clustering.algorithm.TOGETHER", 4)
    sizes = 60, 5, 2100, 300, 150, 90
    sets = [blobs(size, 3, 4, seed, spread=4.0)[0] for seed, size in enumerate(sizes)]
    sets[3][:, 2] = 1
    with unwarned():
        batch = tb.Clustering(seed=0).fit(sets)
        for member, x in enumerate(sets):
            alone = tb.Clustering(seed=0).fit(x)
            assert torch.equal(batch[member].predict(x), alone.predict(x))
            torch.testing.assert_close(batch[member].stability, alone.stability)


def test_a_long_member_does_not_change_a_short_ones_search():
    short, long = blobs(70, 2, 3, spread=4.0)[0], blobs(1500, 2, 9, 1)[0]
    batch, alone = tb.SVDPMixture(seed=0).fit([short, long]), tb.SVDPMixture(seed=0).fit(short)
    torch.testing.assert_close(batch[0].log_prob(short), alone.log_prob(short))
