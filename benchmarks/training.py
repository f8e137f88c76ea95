"""A training step of the layer and of the classifier, beside the few lines that they replace."""

import torch
from torch import Tensor, nn

import torchbayes as tb
from benchmarks.harness import table, timed
from benchmarks.samples import blobs

BATCH, CODES, STEPS = 128, 128, 120


def moving_averages(batches: tuple[Tensor, ...]) -> None:
    sums, counts = batches[0].clone(), batches[0].new_ones(CODES)
    for batch in batches:
        nearest = torch.cdist(batch, sums / counts[:, None]).argmin(1)
        members = nn.functional.one_hot(nearest, CODES).float()
        sums, counts = 0.99 * sums + members.T @ batch, 0.99 * counts + members.sum(0)


def codebook(dim: int, device: torch.device) -> list[object]:
    batches = blobs(BATCH * STEPS, dim, 20, spread=10.0)[0].float().to(device).split(BATCH)
    for _ in range(2):  # the first run loads the kernels
        layer = tb.nn.DPMixtureLayer(dim, max_clusters=CODES, seed=0).to(device)
        steps = [timed(layer.quantize, batch)[0] for batch in batches]
    step = sum(steps) / STEPS
    peer = timed(moving_averages, batches, repeats=3)[0] / STEPS
    look = timed(lambda: [float(value) for value in layer.metrics().values()], repeats=20)[0]
    return [dim, 1e3 * step, step / peer, max(steps) / step, f"{look / step:.1%}"]


def classifier(classes: int, dim: int, device: torch.device) -> list[object]:
    torch.manual_seed(0)
    centres, linear = torch.randn(classes, dim, device=device), nn.Linear(dim, classes).to(device)
    head, optimizer = tb.nn.GaussianClassifier(dim, classes), torch.optim.Adam(linear.parameters())
    head.to(device)

    def step(x: Tensor, y: Tensor) -> None:
        optimizer.zero_grad()
        nn.functional.cross_entropy(linear(x), y).backward()
        optimizer.step()

    ours, peer = 0.0, 0.0
    for _ in range(STEPS):
        y = torch.randint(classes, (2 * BATCH,), device=device)
        x = centres[y] + torch.randn(len(y), dim, device=device)
        ours, peer = ours + timed(head.update, x, y)[0], peer + timed(step, x, y)[0]
    return [f"{classes}, {dim}", 1e3 * ours / STEPS, ours / peer]


def run(device: torch.device) -> None:
    table(
        "A step of the layer on 128 rows, beside a quantiser of 128 codes",
        ["D", "ms", "over the quantiser's", "longest over the mean", "metrics() over a step"],
        [codebook(dim, device) for dim in (10, 384)],
    )
    table(
        "An update of the classifier on 256 rows, beside a linear layer's step with Adam",
        ["classes, D", "ms", "over the linear layer's"],
        [classifier(*shape, device) for shape in ((10, 384), (1000, 768))],
    )
