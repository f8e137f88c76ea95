"""The layer as a codebook in a training loop, and what a stream may save."""

import copy
import io
import math
import pickle

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from support import ari, close
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

import torchbayes as tb
from torchbayes.inference.stream.cells import FEWEST_ROWS
from torchbayes.lightning import MixtureMonitor
from torchbayes.nn import DPMixtureLayer

narrow_and_wide = pytest.mark.parametrize("dim", [3, 64])


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def groups(size, dim, count=4):
    truth = torch.arange(size) % count
    return torch.randn(size, dim) + 12 * torch.eye(count + dim)[truth, :dim], truth


def trained(x, **options):
    layer = DPMixtureLayer(x.shape[1], max_clusters=8, seed=0, **options)
    for batch in x.split(64):
        layer(batch)
    return layer


@narrow_and_wide
def test_codes_are_the_likeliest_means_and_pass_gradients_straight_through(dim):
    x, truth = groups(1024, dim)
    layer, rows = trained(x).eval(), x.view(4, 256, dim).requires_grad_()
    codes, indices = layer.quantize(rows)
    assert torch.equal(indices, layer(rows)[1].argmax(-1)) and ari(truth, indices.flatten()) == 1
    close(codes, layer.means[indices], 1e-4)
    upstream = torch.randn_like(codes)
    assert torch.equal(torch.autograd.grad(codes, rows, upstream)[0], upstream)
    compiled = torch.compile(layer.quantize, fullgraph=True, backend="aot_eager")
    assert torch.equal(compiled(rows)[1], indices)


@narrow_and_wide
def test_quantize_learns_once_under_autocast_checkpointing_and_the_compiler(dim):
    x, _ = groups(704, dim)
    layer, batch, mask = trained(x[:640]), x[640:].clone().requires_grad_(), torch.arange(64) < 50
    twins = [copy.deepcopy(layer) for _ in range(3)]
    layer(batch, mask)
    with torch.autocast("cpu", torch.bfloat16):
        codes, indices = twins[0].quantize(batch.masked_fill(~mask[:, None], torch.nan), mask)
    assert not codes[50:].any() and (indices[50:] == -1).all()
    checkpoint(
        lambda rows: twins[1].quantize(rows, mask)[0].square(), batch, use_reentrant=False
    ).sum().backward()
    torch.compile(twins[2].quantize, backend="aot_eager")(batch, mask)
    for twin in twins:
        close(twin.counts, layer.counts)
    assert batch.grad[:50].all() and not batch.grad[50:].any()


def test_a_temperature_lets_gradients_through_wide_responsibilities():
    x, _ = groups(640, 64)
    sharp, soft = (trained(x, temperature=t).eval() for t in (1.0, 12.0))
    close(soft(x)[0], sharp(x)[0])
    assert sharp(x)[1].amax(1).median() > 0.999 > soft(x)[1].amax(1).median()
    close(soft.freeze()(x)[1], soft(x)[1], 1e-3)
    close(soft.predict_log_proba(x).exp(), soft(x)[1], 1e-5)


@narrow_and_wide
def test_the_novelty_of_the_layer_and_of_a_stream_is_calibrated(dim):
    x, _ = groups(9000, dim)
    layer, model = trained(x[:6000]), tb.SVDPMixture(seed=0)
    for part in x[:6000].split(200):
        model.partial_fit(part)
    for one in layer, layer.freeze(), model:
        assert 0.02 < (one.novelty(x[6000:]) > -math.log(0.05)).double().mean() < 0.09
        assert one.novelty(x[:100] + 6).min() > math.log(100)


class Waits(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        name = operation.__name__.partition(".")[0]
        self.count += name in ("_local_scalar_dense", "nonzero", "_linalg_eigh")
        return operation(*arguments, **options or {})


@narrow_and_wide
def test_a_step_never_waits_and_a_search_a_few_times(dim):
    x, _ = groups(2048, dim)
    counts = []
    with tb.use_backend("tensor"):
        layer = trained(x[:1024], window=512)
        for batch in x[1024:].split(64):
            with Waits() as waits:
                layer.quantize(batch), layer.metrics()
            counts.append(waits.count)
    assert not any(counts[:7] + counts[8:15]) and max(counts) <= 10


def tensors_in(saved):
    if torch.is_tensor(saved):
        return [saved] if saved.is_floating_point() else []
    values = saved.values() if isinstance(saved, dict) else ()
    return [tensor for value in values for tensor in tensors_in(value)]


@narrow_and_wide
@pytest.mark.parametrize("size", [40, 300, 3000])
def test_nothing_that_is_saved_gives_a_row_away(dim, size, tmp_path):
    x, _ = groups(size, dim)
    x[size // 2] += 100  # an outlier has a cell to itself
    model = tb.SVDPMixture(seed=0).partial_fit(x[:20]).partial_fit(x[20:])
    for one in trained(x), model:
        tb.save(one, tmp_path / "saved.pt")
        origin = one.state_dict()["stream_cells_origin"][0]
        for state in torch.load(tmp_path / "saved.pt"), pickle.loads(pickle.dumps(one))._buffers:
            for tensor in tensors_in(state):
                if tensor.ndim and tensor.shape[-1] == dim:
                    points = tensor.reshape(-1, dim).double()
                    assert (
                        torch.cdist(torch.cat([points, points + origin]), x.double()).min() > 1e-3
                    )
        state = one.state_dict()
        count, squares = state["stream_cells_count"], state["stream_cells_squares"]
        assert size < 300 or (count.square() >= FEWEST_ROWS * squares).all()
        loaded = tb.load(tmp_path / "saved.pt").eval()
        close(loaded.predict_log_proba(x), one.predict_log_proba(x))
        close(loaded.novelty(x), one.novelty(x))


def test_a_single_pass_saves_no_rows_and_is_still_exact():
    x = groups(700, 2)[0].double()
    model, whole = (tb.SVDPMixture(refine=False, seed=0) for _ in range(2))
    for part in x.split(90):
        model.partial_fit(part)
    close(model.log_prob(x), whole.partial_fit(x).log_prob(x), 1e-7)
    torch.save(model, file := io.BytesIO())
    assert x[100].numpy().tobytes() not in file.getvalue()


def test_a_loaded_layer_goes_on_and_finds_a_new_source():
    x, truth = groups(3000, 3, 3)
    layer = DPMixtureLayer(3, max_clusters=8, window=512)
    layer.load_state_dict(trained(x[truth < 2], window=512).state_dict())
    before = layer.predict_log_proba(x[:2]).argmax(1)
    for batch in x.split(64):
        layer(batch)
    assert ari(truth, layer.predict_log_proba(x).argmax(1)) == 1
    assert torch.equal(layer.predict_log_proba(x[:2]).argmax(1), before)
    metrics = layer.metrics()
    assert metrics["births"] - metrics["deaths"] == metrics["n_clusters"] == 3
    assert 2.7 < metrics["perplexity"] <= 3
    close(metrics["log_density"], layer.eval()(x)[0].mean(), 0.1)


def curves(folder):
    events = EventAccumulator(str(folder)).Reload()
    return events, {tag: events.Scalars(tag) for tag in events.Tags()["scalars"]}


def test_the_monitor_logs_every_layer(tmp_path):
    class Network(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.gain, self.codes = torch.nn.Parameter(torch.ones(3)), DPMixtureLayer(3, seed=0)

        def training_step(self, x):
            return -self.codes(self.gain * x)[0].mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.0)

    logger, quiet = (
        TensorBoardLogger(tmp_path),
        {"enable_checkpointing": False, "enable_progress_bar": False},
    )
    trainer = pl.Trainer(
        max_epochs=2, accelerator="cpu", logger=logger, callbacks=[MixtureMonitor(4)], **quiet
    )
    trainer.fit(Network(), DataLoader(groups(640, 3)[0], 64))
    events, scalars = curves(logger.log_dir)
    assert [event.step for event in scalars["mixtures/codes/perplexity"]] == [4, 8, 12, 16, 20]
    assert scalars["mixtures/codes/n_clusters"][-1].value == 4
    assert len(events.Histograms("mixtures/codes/weights"))


def test_a_streams_curves_show_a_shift_at_once(tmp_path):
    x, _ = groups(1408, 8)
    x[1280:] += 3
    model = tb.SVDPMixture(seed=0)
    with SummaryWriter(tmp_path) as writer:
        for batch in x.split(128):
            model.partial_fit(batch, logger=writer)
    scalars = curves(tmp_path)[1]
    assert scalars["log_prob"][-1].value < scalars["log_prob"][-2].value - 2
    assert scalars["novel"][-2].value < 0.1 and scalars["novel"][-1].value > 0.9


def test_fits_that_share_a_writer_follow_one_another(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        for _ in range(3):
            tb.SVDPMixture(seed=0).fit(groups(200, 2, 2)[0], logger=writer)
    steps = [event.step for event in curves(tmp_path)[1]["bound"]]
    assert steps == list(range(1, len(steps) + 1)) and len(steps) >= 3
