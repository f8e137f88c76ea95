"""Novelty is minus the log of a p-value, in every model, and comes from factors that are kept."""

import copy
import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import DENSITIES, close, three, unwarned

import torchbayes as tb
from benchmarks.samples import blobs
from torchbayes.backend import dispatch
from torchbayes.core import linalg
from torchbayes.inference.novelty.calibration import Calibration


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def flagged(model, x, level=0.05):
    return float((model.novelty(x) > -math.log(level)).double().mean())


def skewed(size, dim):
    """No model here is right for these rows."""
    x = blobs(size, dim, 3)[0]
    return x + torch.randn_like(x).exp()


@pytest.mark.parametrize("name", DENSITIES)
def test_a_twentieth_of_new_rows_is_flagged_and_far_ones_are_ranked(name):
    x = skewed(5000, 2)
    with unwarned():
        model = DENSITIES[name]().fit(x[:1000])
    assert 0.025 < flagged(model, x[1000:]) < 0.08  # the standard error is 0.008
    far = model.novelty(x[:1] + torch.tensor([[1e3], [1e5], [1e12]]))
    assert far.isfinite().all() and (far.diff() > 0).all() and far[0] > math.log(1000)


@pytest.mark.parametrize(
    ("build", "size", "dim"),
    [
        (tb.Gaussian, 60, 30),
        (lambda: tb.Gaussian(shrinkage="auto"), 40, 80),
        (lambda: tb.SVDPMixture(seed=0), 150, 12),
        (lambda: tb.SVDPMixture(seed=0), 150, 64),
    ],
)
def test_it_holds_where_a_fit_knows_its_own_rows_far_better_than_new_ones(build, size, dim):
    x = torch.randn(16, size + 500, dim).double() @ torch.randn(16, dim, dim).double()
    model = build().fit(x[:, :size])
    assert flagged(model, x[:, :size]) < 0.02
    assert 0.02 < flagged(model, x[:, size:]) < 0.09


def test_with_many_normal_rows_it_is_the_chi_squared_p_value():
    model = tb.Gaussian().fit(torch.randn(20_000, 3))
    rows = torch.tensor([[1.0, 0, 0], [1, 1, 1], [2, 2, 0]])
    expected = -stats.chi2(3).logsf(rows.square().sum(1))
    assert np.allclose(model.novelty(rows), expected, rtol=0.1, atol=0.03)


def test_data_sets_in_other_units_and_of_other_lengths_can_be_compared():
    x, new = skewed(3000, 3).split([800, 2200])
    model = tb.SVDPMixture(seed=0).fit([x, 1e4 * x[:500] + 7])
    each = model.novelty([new, 1e4 * new[:2000] + 7])
    assert all(0.02 < (one > -math.log(0.05)).double().mean() < 0.09 for one in each)
    close(model[0].novelty(new), each[0], 1e-9)


def test_quantiles_that_are_merged_batch_by_batch_match_those_of_all_the_scores():
    scores = torch.randn(2, 2000).double().exp()
    merged = Calibration.empty(2, scores)
    for part in scores.split(7, 1):
        merged = merged.updated(part, torch.ones_like(part), 1.0)
    probes = torch.tensor([0.5, 1.0, 3.0, 8.0]).double().expand(2, -1)
    exact = ((scores[:, None] >= probes[..., None]).sum(-1) + 1) / 2001
    close(merged.curve()(probes), -exact.log(), 0.06)


def test_missing_cells_and_categories():
    pd = pytest.importorskip("pandas")
    x, truth = blobs(3000, 3, 3)
    frame = pd.DataFrame(x.numpy(), columns=list("abc")).assign(kind=np.array(list("xyz"))[truth])
    model, new = tb.SVDPMixture(seed=0).fit(frame[:1000]), frame[1000:]
    assert 0.025 < flagged(model, new) < 0.08
    assert flagged(model, new.assign(a=np.nan)) < 0.08
    assert flagged(model, new.assign(kind=new["kind"].map({"x": "y", "y": "z", "z": "x"}))) > 0.9


def test_it_is_differentiable():
    x = three()[0]
    for model in tb.Gaussian().fit(x), tb.SVDPMixture(seed=0).fit(x):
        assert torch.autograd.gradcheck(model.novelty, (x[:4] + 0.3).requires_grad_())


@pytest.mark.parametrize("dim", [64, 100, 7 * 16 + 1])
def test_the_kernel_for_few_rows_gives_the_tensor_forms_answer(dim):
    x = torch.randn(70, 152, dim) @ torch.randn(dim, dim)
    model, new = (
        tb.Gaussian(shrinkage="auto").fit(x[:, :150]),
        x[:, 150:] * torch.tensor([[1], [3]]),
    )
    with dispatch.recording() as calls:
        found = model.novelty(new)
    assert calls[0].backend == "cpu"
    close(found, model.novelty(new.double()), 1e-3)


@pytest.mark.parametrize("name", DENSITIES)
def test_factors_are_built_once(name, monkeypatch):
    x = three()[0]
    with unwarned():
        model = DENSITIES[name]().fit(x)
    calls = [
        getattr(model, call) for call in ("log_prob", "novelty", "predict") if hasattr(model, call)
    ]
    expected = [call(x) for call in calls]
    monkeypatch.setattr(linalg, "cholesky", lambda _: 1 / 0)
    assert all(torch.equal(call(x), value) for call, value in zip(calls, expected, strict=True))


CHANGES = {
    "load": lambda model, state: model.load_state_dict(state),
    "in place": lambda model, state: [b.copy_(state[n]) for n, b in model.named_buffers()],
    "data": lambda model, state: [b.data.copy_(state[n]) for n, b in model.named_buffers()],
    "new data": lambda model, state: [
        setattr(b, "data", state[n]) for n, b in model.named_buffers()
    ],
    "numpy": lambda model, state: [
        np.copyto(b.numpy(), state[n]) for n, b in model.named_buffers()
    ],
    "assigned": lambda model, state: [setattr(model, n, state[n]) for n in list(model._buffers)],
}


@pytest.mark.parametrize("change", CHANGES)
def test_factors_follow_any_change_of_the_state(change):
    x = three()[0]
    model, other = tb.Gaussian().fit(x), tb.Gaussian().fit(2 * x + 1)
    with torch.inference_mode():
        model.log_prob(x), model.novelty(x)
    CHANGES[change](model, copy.deepcopy(other.state_dict()))
    close(model.log_prob(x.requires_grad_()), other.log_prob(x))
    close(model.novelty(x), other.novelty(x))


FROZEN = {
    "gaussian": (lambda: tb.Gaussian(shrinkage="auto"), 5),
    "student": (tb.StudentT, 5),
    "full": (lambda: tb.SVDPMixture(seed=0), 5),
    "diag": (lambda: tb.SVDPMixture(covariance="diag", seed=0), 5),
    "low rank": (lambda: tb.SVDPMixture(rank=3, seed=0), 48),
    "clustering": (lambda: tb.Clustering(resamples=0, seed=0), 5),
}


class Scorer(torch.nn.Module):
    def __init__(self, frozen):
        super().__init__()
        self.frozen = frozen

    def forward(self, x):
        return *self.frozen(x), self.frozen.novelty(x)


def frozen_batch(name):
    build, dim = FROZEN[name]
    x = torch.stack([blobs(160, dim, 2 + seed % 2, seed)[0] for seed in range(4)]).float()
    x = x.view(2, 2, 160, dim)
    return build().fit(x[:, :, :140]), x[:, :, 140:].contiguous()


@pytest.mark.parametrize("name", FROZEN)
def test_a_frozen_batch_answers_as_the_model_does(name):
    model, x = frozen_batch(name)
    log_density, probabilities, novelty = Scorer(model.freeze())(x)
    close(log_density, model.log_prob(x), 1e-4)
    close(novelty, model.novelty(x), 2e-3)
    if hasattr(model, "predict_proba"):
        close(probabilities, model.predict_proba(x), 1e-3)
    close(model[1, 0].freeze().novelty(x[1, 0]), novelty[1, 0], 2e-3)
    close(model.freeze().novelty(x[0, 0]), model.novelty(x[0, 0]), 2e-3)
    with pytest.raises(ValueError, match="batch"):
        model.freeze()(x[0])


@pytest.mark.parametrize("name", ["gaussian", "low rank"])
def test_a_frozen_batch_compiles_and_exports(name, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    model, x = frozen_batch(name)
    module = Scorer(model.freeze()).eval()
    sizes = {"x": {2: torch.export.Dim.AUTO}}
    torch.onnx.export(module, (x[:, :, :5].clone(),), tmp_path / "m.onnx", dynamic_shapes=sizes)
    exported = runtime.InferenceSession(tmp_path / "m.onnx").run(None, {"x": x.numpy()})
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")(x)
    for expected, *found in zip(module(x), exported, compiled, strict=True):
        for one in found:
            close(torch.as_tensor(one), expected, 1e-3)
