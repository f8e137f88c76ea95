"""Whole fits of SVDPMixture, and its exact single pass."""

import numpy as np
import torch
from sklearn.mixture import BayesianGaussianMixture

import torchbayes as tb
from benchmarks.harness import ari, table, timed
from benchmarks.row_loop import single_pass
from benchmarks.samples import blobs, penguins


def run(device: torch.device) -> None:
    cases = {
        "penguins": (*penguins(), 20, 15),
        "20,000, 8, 12": (*blobs(20_000, 8, 12), 24, 1),
        "100,000, 16, 20": (*blobs(100_000, 16, 20), 40, 1),
    }
    rows = []
    for name, (x, truth, most, repeats) in cases.items():
        plain, x = np.array(x), torch.as_tensor(x).to(device)
        ours, model = timed(tb.SVDPMixture(seed=0).fit, x, repeats=max(repeats, 3))
        peer = BayesianGaussianMixture(n_components=most, random_state=0)
        theirs, _ = timed(peer.fit, plain, repeats=repeats)
        quality = ari(truth, model.predict(x)), ari(truth, peer.predict(plain))
        rows.append([name, most, ours, theirs, f"{theirs / ours:.1f}x", *quality])

    sets = [blobs(200, 2, 3, seed) for seed in range(1000)]
    x = torch.stack([own for own, _ in sets]).to(device)
    ours, model = timed(tb.SVDPMixture(seed=0).fit, x, repeats=3)
    peers = [BayesianGaussianMixture(n_components=6, random_state=0) for _ in sets]
    theirs, labels = timed(
        lambda: [peer.fit_predict(own.numpy()) for peer, (own, _) in zip(peers, sets, strict=True)]
    )
    quality = [
        float(np.mean([ari(truth, own) for (_, truth), own in zip(sets, found, strict=True)]))
        for found in (model.predict(x), labels)
    ]
    rows.append(["1,000 sets of 200, 2, 3", 6, ours, theirs, f"{theirs / ours:.1f}x", *quality])
    header = ["N, D, K", "its n_components", "our s", "its s", "speed", "our ARI", "its ARI"]
    table("A whole fit against BayesianGaussianMixture", header, rows)

    rows, (x, truth) = [], blobs(50_000, 8, 10)
    gaps = torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) < 0.1
    both = x.float().to(device), x.float().masked_fill(gaps, torch.nan).to(device)
    for model in tb.SVDPMixture(seed=0), tb.GibbsMixture(10, warmup=20, draws=30, seed=0):
        (whole, _), (holed, _) = (timed(model.fit, own, repeats=3) for own in both)
        quality = ari(truth, model.predict(both[1]))
        rows.append([type(model).__name__, whole, holed, f"{holed / whole:.1f}x", quality])
    header = ["model", "complete s", "incomplete s", "time", "ARI"]
    table("A tenth of the cells missing, at 50,000, 8, 10", header, rows)

    x, truth = blobs(500_000, 2, 9)
    prior = dict(mean=np.zeros(2), kappa=0.01, df=6.0, scale=4 * np.eye(2))
    model = tb.SVDPMixture(prior=tb.NormalWishart(**prior), refine=False)
    ours = len(x) / timed(model.fit, x.to(device), repeats=3)[0]
    theirs = 5000 / timed(lambda: single_pass(x[:5000].numpy(), **prior))[0]
    table(
        "The exact single pass at D = 2, K = 9",
        ["our rows/s", "NumPy row loop", "speed", "our ARI"],
        [[ours, theirs, f"{ours / theirs:.0f}x", ari(truth, model.predict(x))]],
    )
