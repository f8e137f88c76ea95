import copy

import pytest
import pytorch_lightning as pl
import torch
from support import ari, close, same_state, three
from torch.utils.data import DataLoader

import torchbayes as tb
from torchbayes.nn import DPMixtureLayer

X, TRUTH = three(1200)
X = X.float()


def trained(device="cpu", **options):
    layer = DPMixtureLayer(2, max_clusters=8, window=256, seed=0, **options).to(device)
    for batch in X.to(device).split(100):
        layer(batch)
    return layer


@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_it_learns_in_training_and_is_frozen_in_evaluation(covariance, device):
    layer = trained(device, covariance=covariance).eval()
    before = copy.deepcopy(layer.state_dict())
    density, shares = layer(X.to(device).view(4, 300, 2))
    assert density.shape == (4, 300) and shares.shape == (4, 300, 8)
    assert ari(TRUTH, shares.argmax(-1).flatten()) > 0.95
    assert same_state(layer.state_dict(), before)
    assert torch.autograd.gradcheck(layer, X[:3].double().to(device).requires_grad_())


def test_numbers_are_stable_while_clusters_grow_and_merge():
    layer = trained(decay=0.998)
    before = layer.eval()(X)[1].argmax(-1)
    kept, moving = X[TRUTH != 0], X[TRUTH == 0]
    order = torch.randperm(1200, generator=torch.Generator().manual_seed(0))

    def train(rows):
        for batch in torch.cat([kept, rows])[order].split(100):
            layer.train()(batch)

    train(torch.cat([moving[:200], moving[200:] + 100]))
    assert layer.n_clusters == 4
    assert torch.equal(layer.eval()(X)[1].argmax(-1), before)
    for _ in range(4):
        train(moving)
    assert layer.n_clusters == 3
    assert torch.equal(layer.eval()(X)[1].argmax(-1), before)


def test_an_update_does_not_break_a_pending_backward_pass():
    layer, x = trained(), X[:50].clone().requires_grad_()
    (expected,) = torch.autograd.grad(copy.deepcopy(layer)(x)[0].sum(), x)
    pending = layer(x)[0].sum()
    layer(X + 3)
    close(torch.autograd.grad(pending, x)[0], expected)


def test_statistics_survive_low_precision_and_inference_mode():
    x, plain = X.bfloat16(), trained(decay=1.0)
    cast = copy.deepcopy(plain).to(torch.bfloat16).half()
    with torch.autocast("cpu", torch.bfloat16), torch.inference_mode():
        found = cast(x)
    close(found[0], plain(x.float())[0])
    assert found[1].dtype == torch.bfloat16
    assert same_state(cast.state_dict(), plain.state_dict())
    close(cast.counts.sum(), 2400)
    cast(x.requires_grad_())[0].sum().backward()
    assert x.grad.isfinite().all()


def test_evaluation_compiles_and_exports():
    layer = trained().eval()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    sizes = {"x": {0: torch.export.Dim.AUTO}}
    exported = torch.export.export(layer, (X[:20],), dynamic_shapes=sizes).module()
    for module in compiled, exported:
        for found, expected in zip(module(X[:33]), layer(X[:33]), strict=True):
            close(found, expected, 1e-6)


def test_state_loads_into_a_new_layer_and_bad_input_changes_nothing():
    layer, fresh = trained(), DPMixtureLayer(2, max_clusters=8, window=256)
    assert fresh.eval()(X)[0].isfinite().all()
    fresh.train().load_state_dict(layer.state_dict())
    for bad, message in (X * torch.nan, "NaN"), (X[:, :1], "2 features"):
        with pytest.raises(ValueError, match=message):
            fresh(bad)
    close(fresh(X[:300])[0], layer(X[:300])[0])
    with pytest.raises(RuntimeError, match="max_clusters"):
        DPMixtureLayer(2).load_state_dict(layer.state_dict())


class Network(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.linear, self.mixture = torch.nn.Linear(2, 2), DPMixtureLayer(2, decay=1.0, seed=0)

    def forward(self, x, index=0):
        return -self.mixture(self.linear(x))[0].mean()

    def training_step(self, x):
        return self(x)

    validation_step = test_step = training_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-4)


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true"])
def test_every_lightning_stage(precision):
    network, loader = Network(), DataLoader(X[:400], 100)
    quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer = pl.Trainer(max_epochs=2, precision=precision, accelerator="cpu", **quiet)
    trainer.fit(network, loader, loader)
    trainer.validate(network, loader)
    trainer.test(network, loader)
    assert torch.stack(trainer.predict(network, loader)).isfinite().all()
    close(network.mixture.counts.sum(), 800)


def test_a_mask_marks_padding():
    torch.manual_seed(0)
    x, mask = torch.randn(4, 30, 2), torch.arange(30) < torch.tensor([[30], [12], [0], [21]])
    padded = x.masked_fill(~mask[..., None], torch.nan).requires_grad_()
    density, responsibilities = DPMixtureLayer(2, seed=0)(padded, mask)
    torch.testing.assert_close(density[mask], DPMixtureLayer(2, seed=0)(x[mask])[0])
    assert not density[~mask].any()
    assert not responsibilities[~mask].any()
    assert torch.autograd.grad(density.sum(), padded)[0].isfinite().all()


def test_a_faded_cluster_gives_way_to_a_new_one():
    torch.manual_seed(0)
    layer, numbers = DPMixtureLayer(2, max_clusters=4, seed=0), []
    for phase in range(7):
        centres = torch.tensor([[20.0 * phase, 0.0], [0.0, 30.0]])
        for _ in range(30):
            layer.train()(centres.repeat(64, 1) + torch.randn(128, 2))
        numbers.append(layer.eval()(centres)[1].argmax(1).tolist())
    moving, lasting = zip(*numbers, strict=True)
    assert len(set(lasting)) == 1
    assert all(len({*moving[start : start + 3], lasting[0]}) == 4 for start in range(5))


def test_a_crowded_layer_warns():
    torch.manual_seed(0)
    x = 20 * torch.randn(6, 2).repeat(600, 1) + torch.randn(3600, 2)
    layer = DPMixtureLayer(2, max_clusters=3, seed=0)
    with pytest.warns(tb.FitWarning, match="larger max_clusters"):
        list(map(layer, x.split(200)))


def test_a_wide_layer_opens_a_state_with_full_covariances():
    torch.manual_seed(0)
    x, saved, layer = torch.randn(40, 48), DPMixtureLayer(48, covariance="full"), DPMixtureLayer(48)
    saved(x)
    layer.load_state_dict(saved.state_dict())
    torch.testing.assert_close(layer.eval()(x), saved.eval()(x))
    assert layer.train()(x)[0].isfinite().all()
    assert layer.to_mixture().covariance == "full"
