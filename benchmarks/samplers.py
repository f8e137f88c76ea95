"""The Dirichlet-process samplers, and imputation sweeps."""

import functools

import numpy as np
import torch
from dpmmlearn import DPMM, probability, utils
from dpmmlearn.probability import NormInvWish
from statsmodels.imputation.bayes_mi import BayesGaussMI

import torchbayes as tb
from benchmarks.harness import Stopwatch, ari, per_iteration, table, timed
from benchmarks.samples import blobs


def collapsed(device: torch.device) -> None:
    # As released it inverts the scale of its covariance draws, and so finds hundreds of clusters.
    probability.random_invwish = lambda dof, invS, size=None: utils.random_invwish(
        dof, np.linalg.inv(invS), size
    )
    x, truth = blobs(2000, 2, 5)
    prior = tb.NormalWishart([0, 0], 0.01, 4, 2.0)
    options = dict(alpha=1.0, method="collapsed", split_merge=False, draws=1, seed=0)

    def own(chains: int, sweeps: int) -> tb.GibbsDPMixture:
        model = tb.GibbsDPMixture(prior=prior, chains=chains, warmup=sweeps, **options)
        return model.fit(x.to(device))

    def peer(sweeps: int) -> DPMM:
        base = NormInvWish(np.zeros(2), 0.01, 2 * np.eye(2), 4)
        plain = dict(max_n_labels=2000, use_best_iter=False, verbose=False)
        return DPMM(base, 1.0, max_iter=sweeps, **plain).fit(x.numpy())

    rows = []
    for chains in 1, 4, 32:
        seconds, model = per_iteration(functools.partial(own, chains), 2000 // chains)
        ours, (theirs, fitted) = seconds / chains, per_iteration(peer, 30)
        quality = ari(truth, model.labels), ari(truth, fitted.labels_)
        rows.append([chains, 1e3 * ours, 1e3 * theirs, f"{theirs / ours:.0f}x", *quality])
    table(
        "One chain's collapsed sweep against dpmmlearn at N = 2,000, D = 2",
        ["our chains", "our ms", "its ms", "speed", "our ARI", "its ARI"],
        rows,
    )


def methods(device: torch.device) -> None:
    names, rows = ("polya", "collapsed", "blocked"), []
    for size, dim in (200, 2), (2000, 8), (10_000, 2), (30_000, 4), (100_000, 4), (300_000, 4):
        x, cells = blobs(size, dim, 5, spread=4.0)[0].to(device), []
        for method in names:
            if method == "polya" and size > 30_000:
                cells.append("")
                continue
            model, clock = (
                tb.GibbsDPMixture(method=method, chains=4, warmup=50, draws=300, seed=0),
                Stopwatch(),
            )
            found = model.fit(x, logger=clock).diagnostics()
            rates = [
                found[name]["ess_bulk"] / (300 * clock.seconds)
                for name in ("n_clusters", "log_joint")
            ]
            cells.append(" / ".join(f"{rate:.1f}" for rate in rates))
        rows.append([f"{size:,}, {dim}", *cells])
    table("Effective samples a second: number of clusters / log joint", ["N, D", *names], rows)


def imputation(device: torch.device) -> None:
    rng = np.random.default_rng(0)
    full = rng.multivariate_normal(np.zeros(5), 0.5 + 0.5 * np.eye(5), 200)
    x = np.where(rng.random(full.shape) < 0.2, np.nan, full)
    model = tb.IncompleteNormal(chains=100, warmup=50, draws=150, seed=0)
    ours = 100 * 200 / timed(model.fit, torch.tensor(x).to(device), repeats=3)[0]
    peer, covariances = BayesGaussMI(x.copy(), rng=0), []
    seconds, _ = timed(lambda: [covariances.append(peer.update() or peer.cov) for _ in range(1000)])
    means = model.trace["covariance"].mean((0, 1)).cpu().numpy(), np.mean(covariances[50:], 0)
    errors = [float(np.abs(mean - np.cov(full.T)).mean()) for mean in means]
    table(
        "Imputation sweeps a second against BayesGaussMI at N = 200, D = 5, over 100 chains",
        ["ours", "its", "speed", "our covariance error", "its"],
        [[ours, 1000 / seconds, f"{ours * seconds / 1000:.0f}x", *errors]],
    )


def run(device: torch.device) -> None:
    collapsed(device)
    imputation(device)
    methods(device)
