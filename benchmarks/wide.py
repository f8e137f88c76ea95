"""Low-rank components on a language model's activations: speed, density and scale."""

import math
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchbayes as tb
from benchmarks.harness import in_new_process, table, timed
from examples.activations import activations
from torchbayes.backend.ops import nearest
from torchbayes.data.rows import Rows
from torchbayes.inference.variational import elbo
from torchbayes.inference.wide import pool
from torchbayes.partitions import DirichletProcess

FITTED, HELD_OUT = 50_000, 5_000
COMPONENTS, FACTORS = 200, 16
#: The peer has converged when an iteration gains under so many nats a row.
TOLERANCE = 0.1
MEMORY_MAPPED = """
import time, warnings, numpy as np, torch, torchbayes as tb
warnings.simplefilter("ignore")
torch.set_num_threads({threads})
start = time.perf_counter()
model = tb.SVDPMixture(seed=0).fit(np.load({path!r}, mmap_mode="r"))
seconds = time.perf_counter() - start
peak = [line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")][0]
print(seconds, int(peak) / 2**20, int(model.n_clusters))
"""


class FactorAnalysers:
    """A mixture of factor analysers with diagonal noise, by dense EM in plain PyTorch."""

    def __init__(self, x: Tensor) -> None:
        generator = torch.Generator().manual_seed(0)
        self.floor = 1e-4 * x.var(0).median()
        self.means = x[torch.randperm(len(x), generator=generator)[:COMPONENTS]].clone()
        self.noise = x.var(0).expand_as(self.means).clone()
        self.loadings = 0.1 * torch.randn(COMPONENTS, FACTORS, x.shape[1], generator=generator)
        self.log_weights = x.new_full((COMPONENTS,), -math.log(COMPONENTS))

    def posterior(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Scores (n, K), the factors' means (n, K, R), and their covariances (K, R, R)."""
        scaled = self.loadings / self.noise[:, None]
        precision = (torch.eye(FACTORS) + scaled @ self.loadings.mT).double()
        covariance = torch.linalg.inv(precision).float()
        pulls = (x @ scaled.flatten(0, 1).T).view(len(x), COMPONENTS, FACTORS)
        pulls = pulls - (scaled @ self.means[..., None])[..., 0]
        factors = (pulls.transpose(0, 1) @ covariance).transpose(0, 1)
        squares = x.square() @ (1 / self.noise).T - 2 * x @ (self.means / self.noise).T
        squares = squares + (self.means.square() / self.noise).sum(1) - (pulls * factors).sum(-1)
        log_det = (2 * math.pi * self.noise).log().sum(1) + precision.logdet().float()
        return self.log_weights - (squares + log_det) / 2, factors, covariance

    def log_prob(self, x: Tensor) -> Tensor:
        return self.posterior(x)[0].logsumexp(1)

    def iterate(self, x: Tensor) -> float:
        """One step of EM. It gives the mean log density before the step."""
        cross = x.new_zeros(COMPONENTS * (FACTORS + 1), x.shape[1])
        inner = x.new_zeros(COMPONENTS, FACTORS + 1, FACTORS + 1)
        squares, total = torch.zeros_like(self.means), 0.0
        for part in x.split(2048):
            scores, factors, covariance = self.posterior(part)
            total += float(scores.logsumexp(1).sum())
            shares = scores.softmax(1)
            shares = shares * (shares > 1e-8)  # denormal numbers would slow every product
            factors = torch.nn.functional.pad(factors, (0, 1), value=1.0)
            weighted = factors * shares[..., None]
            cross.addmm_(weighted.flatten(1).T, part)
            inner += weighted.permute(1, 2, 0) @ factors.transpose(0, 1)
            squares.addmm_(shares.T, part.square())
        counts = inner[:, -1, -1] + 1e-3
        inner[:, :-1, :-1] += counts[:, None, None] * covariance
        cross = cross.view(COMPONENTS, FACTORS + 1, -1)
        solved = torch.linalg.solve(
            (inner + 1e-3 * torch.eye(FACTORS + 1)).double(), cross.double()
        )
        self.loadings, self.means = solved[:, :-1].float(), solved[:, -1].float()
        residual = (squares - (solved * cross).sum(1)) / counts[:, None]
        self.noise = residual.float().clamp(min=self.floor)
        self.log_weights = (counts / counts.sum()).log()
        return total / len(x)


def against_factor_analysers(x: Tensor, held_out: Tensor) -> None:
    ours, model = timed(tb.SVDPMixture(seed=0).fit, x)
    centre = x.mean(0)
    peer, seconds, scores = FactorAnalysers(x - centre), [], [-math.inf]
    while len(scores) < 3 or scores[-1] - scores[-2] > TOLERANCE:
        took, score = timed(peer.iterate, x - centre)
        seconds.append(took)
        scores.append(score)
    header = ["our s", "K", "in its iterations", "its iterations", "its time over ours"]
    densities = (
        float(model.log_prob(held_out).mean()),
        float(peer.log_prob(held_out - centre).mean()),
    )
    row = [
        ours,
        int(model.n_clusters),
        ours / np.median(seconds),
        len(seconds),
        sum(seconds) / ours,
    ]
    title = "50,000 activations, against a mixture of factor analysers"
    table(title, [*header, "our held-out log density", "its"], [[*row, *densities]])


def by_components(x: Tensor) -> None:
    """One variational pass over all the rows, from k-means cells of each number."""
    generator = torch.Generator().manual_seed(0)
    first = tb.families.NormalLowRank(x[0], 1.0, x.shape[1] + 100.0, 1.0)[None, None]
    rows = pool.pool_of(x[None], torch.ones(1, len(x)).double(), first, True, generator)
    settings = elbo.Settings(DirichletProcess(1.0), False, 10**6)
    seconds = {}
    for count in 20, 200, 2000:
        labels = pool.cells(rows, torch.tensor([count]), count, 2, generator)
        prior = pool.learned(rows, rows.prior, labels, count)
        z = prior.whitened(x[None])
        statistics = nearest.sketch(z, labels, rows.weights, rows.trusted, count, prior.rank)
        state = elbo.unscored(prior, statistics)
        source = Rows.of(x[None])
        seconds[count] = timed(elbo.passes, state, source, settings, 1, repeats=2)[0]
    lines = [
        [count, took, took / seconds.get(count // 10, math.nan)] for count, took in seconds.items()
    ]
    table("A pass over 50,000 rows", ["K", "s", "times a tenth of the components"], lines)


def by_rows(x: Tensor) -> None:
    """The activations with a little noise, repeated until they fill a file."""
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        for size in 100_000, 1_000_000:
            path = str(Path(folder) / "rows.npy")
            file = np.lib.format.open_memmap(path, "w+", np.float32, (size, x.shape[1]))
            for start in range(0, size, len(x)):
                file[start : start + len(x)] = (x + 0.3 * torch.randn_like(x)).numpy()
            del file
            code = MEMORY_MAPPED.format(threads=torch.get_num_threads(), path=path)
            lines.append([f"{size:,}", *in_new_process(code)])
    table("From a memory map", ["rows", "s", "peak GB", "K"], lines)


def by_features() -> None:
    generator = torch.Generator().manual_seed(0)
    truth = torch.arange(4000) % 10
    x = (
        torch.randn(4000, 4096, generator=generator)
        + torch.randn(10, 4096, generator=generator)[truth]
    )
    seconds, model = timed(tb.SVDPMixture(seed=0).fit, x)
    table(
        "4,000 rows of 4,096 features, in 10 clusters",
        ["s", "K"],
        [[seconds, int(model.n_clusters)]],
    )


def run(device: torch.device) -> None:
    x = activations(FITTED + HELD_OUT)[0]
    x = x[torch.randperm(len(x), generator=torch.Generator().manual_seed(0))]
    against_factor_analysers(x[:FITTED], x[FITTED:])
    by_components(x[:FITTED])
    by_rows(x[:FITTED])
    by_features()
