"""One Gibbs sweep and one variational pass against one EM iteration, in float32."""

import functools

import torch
from torch import Tensor

import torchbayes as tb
from benchmarks.harness import Stopwatch, ari, per_iteration, table, timed
from benchmarks.peers import PEERS
from benchmarks.samples import PASS_CASES, blobs

#: Rows on which the labels are scored.
SCORED = 10_000
#: The least distance between overlapping clusters, in deviations. The others' is 6.
OVERLAPPING = 3.0
#: At D = 512 these take minutes, or tens of gigabytes. Their time on fewer rows is scaled up.
ON_A_TWENTIETH = "pomegranate", "tgmm"


def sweep(x: Tensor, count: int, covariance: str) -> tuple[float, tb.GibbsMixture]:
    model = tb.GibbsMixture(count, covariance=covariance, chains=1, warmup=20, draws=10, seed=0)
    clock = Stopwatch()
    model.fit(x, logger=clock)
    return clock.seconds, model


def variational(model: tb.SVDPMixture, x: Tensor) -> float:
    return per_iteration(lambda passes: model.refit(x, passes=passes), 20)[0]


def run(device: torch.device) -> None:
    square, long = torch.randn(2048, 2048, device=device), torch.ones(2**27, device=device)
    flops = 2 * 2048**3 / timed(torch.mm, square, square, repeats=5)[0]
    bandwidth = 4 * len(long) / timed(long.sum, repeats=5)[0]
    del long
    peers, ours, shares = [], [], []
    cases = [(name, case, 6.0) for name, case in PASS_CASES.items()]
    cases += [(f"{name}, overlapping", case, OVERLAPPING) for name, case, _ in cases[1:2]]
    for name, (size, dim, count, covariance), spread in cases:
        x, truth = blobs(size, dim, count, spread=spread, diagonal=covariance == "diag")
        x, scored = x.float(), truth[:SCORED]
        means = torch.stack([x[truth == k].mean(0) for k in range(count)])
        times, cells = [], []
        for label, peer in PEERS.items():
            part = 20 if dim == 512 and label in ON_A_TWENTIETH else 1
            place = device if label == "torchgmm" else "cpu"
            fit = functools.partial(peer, x[: size // part].to(place), means.to(place), covariance)
            seconds, labeller = per_iteration(fit, 3)
            times.append(part * seconds)
            index = ari(scored, labeller(x[:SCORED]))
            cells.append(f"{'about ' * (part > 1)}{1e3 * times[-1]:,.0f} ({index:.3f})")
        peers.append([name, *cells])

        x = x.to(device)
        model = tb.SVDPMixture(covariance=covariance, seed=0).fit(x)
        (gibbs, sampler), passed = sweep(x, count, covariance), variational(model, x)
        with tb.use_backend("tensor"):
            plain = sweep(x, count, covariance)[0], variational(model, x)
        quality = [f"{ari(scored, fitted.predict(x[:SCORED])):.3f}" for fitted in (sampler, model)]
        ratios = [f"{1e3 * own:.1f} ({min(times) / own:.1f}x)" for own in (gibbs, passed, *plain)]
        ours.append([name, *ratios, " / ".join(quality), int(model.n_clusters)])
        # Whitening every row against every component, at two operations a multiply-add.
        work = 2 * size * count * (2 * dim if covariance == "diag" else dim * (dim + 3) / 2)
        limits = work / flops, 4 * x.numel() / bandwidth
        shares.append([name, *(f"{limit / gibbs:.0%}" for limit in limits)])

    steps = ["Gibbs sweep", "variational pass"]
    table("One EM iteration of the peers: ms (ARI)", ["N, D, K", *PEERS], peers)
    table(
        "One sweep or pass: ms (speed against the fastest peer)",
        ["N, D, K", *steps, "sweep, tensor path", "pass, tensor path", "ARI", "clusters found"],
        ours,
    )
    table(
        f"A sweep's share of {flops / 1e9:.0f} GFLOP/s in products and {bandwidth / 1e9:.0f} GB/s",
        ["N, D, K", "products", "bandwidth"],
        shares,
    )
