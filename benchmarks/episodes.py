"""Many small data sets: the differentiable fit, and lists of unequal sets, against loops."""

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

import torchbayes as tb
from benchmarks.harness import ari, table, timed
from benchmarks.samples import blobs

STEPS = 10
COMPONENTS = 5


def em(x: Tensor, shares: Tensor) -> Tensor:
    """Log scores (N, K) after EM on one set, as one would write it with torch.distributions."""
    for _ in range(STEPS):
        counts = shares.sum(0) + 1e-3
        means = shares.mT @ x / counts[:, None]
        deviations = x - means[:, None]
        scatters = (deviations * shares.mT[..., None]).mT @ deviations
        covariances = scatters / counts[:, None, None] + 0.1 * torch.eye(x.shape[1]).to(x)
        scores = MultivariateNormal(means, covariances).log_prob(x[:, None]) + counts.log()
        shares = scores.softmax(1)
    return scores


def run(device: torch.device) -> None:
    sets = [blobs(100, 16, COMPONENTS, seed) for seed in range(256)]
    x = torch.stack([rows for rows, _ in sets]).float().to(device).requires_grad_()
    starts = tb.nn.fit_mixture(x.detach(), COMPONENTS, steps=0).responsibilities

    def batched() -> Tensor:
        fit = tb.nn.fit_mixture(x, COMPONENTS, steps=STEPS)
        fit.log_prob(x).sum().backward()
        return fit.responsibilities.argmax(-1)

    def looped() -> Tensor:
        scores = torch.stack([em(*pair) for pair in zip(x, starts, strict=True)])
        scores.logsumexp(-1).sum().backward()
        return scores.argmax(-1)

    (ours, found), (theirs, other) = timed(batched, repeats=3), timed(looped)
    truths = [truth for _, truth in sets]
    scores = [sum(map(ari, truths, labels)) / len(sets) for labels in (found, other)]
    title = f"{STEPS} steps, forward and backward, on 256 sets of 100 x 16"
    table(
        title, ["our s", "loop s", "speed", "ARI", "its"], [[ours, theirs, theirs / ours, *scores]]
    )

    sizes = torch.randint(50, 301, (1000,), generator=torch.Generator().manual_seed(0)).tolist()
    ragged = [blobs(size, 2, 3, seed)[0].to(device) for seed, size in enumerate(sizes)]
    rows = []
    count = len(ragged)
    for kind in tb.SVDPMixture, tb.Clustering:
        kind(seed=0).fit(ragged[:100])  # which loads the kernels
        together = timed(kind(seed=0).fit, ragged)[0]
        apart = sum(timed(kind(seed=0).fit, one)[0] for one in ragged[:100]) * count / 100
        rows.append([kind.__name__, count, together, apart, apart / together])
    header = ["model", "sets", "one call s", "loop s, from 100 sets", "speed"]
    table("Sets of 50 to 300 rows", header, rows)
