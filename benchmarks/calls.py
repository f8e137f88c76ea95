"""Every public call of every model, beside its arithmetic in bare float32 PyTorch.

The bare code has as many normal components as the model's answer uses, with their factors at hand.
It checks nothing. A bare fit is told K and takes 20 iterations of EM, or one for each of a
sampler's sweeps.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, distributions

import torchbayes as tb
from benchmarks.harness import now, table
from benchmarks.samples import blobs

FEATURES, CLUSTERS, ITERATIONS = 8, 4, 20
#: The rows of a call, over all data sets together, and those that the models are fitted on.
SIZES = {"1 row": 1, "small": 256, "large": 16_384}
FITTED_ROWS = 512
SETS = 16
SHORT = {"chains": 2, "warmup": 20, "draws": 20, "seed": 0}
SHOWN = 25

Pair = tuple[Callable[[], Any], Callable[[], Any]]


def nonconjugate() -> tb.NonConjugateDPMixture:
    prior = {"loc": distributions.Normal(torch.zeros(FEATURES), 6.0)}
    return tb.NonConjugateDPMixture(prior, lambda loc: distributions.Normal(loc, 1.0), **SHORT)


#: Each model, with the components and the iterations of its bare fit.
MODELS: dict[str, tuple[Callable[[], Any], int, int]] = {
    "Gaussian": (lambda: tb.Gaussian(shrinkage="auto"), 1, 1),
    "StudentT": (tb.StudentT, 1, ITERATIONS),
    "StudentTMixture": (lambda: tb.StudentTMixture(CLUSTERS, seed=0), CLUSTERS, ITERATIONS),
    "SVDPMixture": (lambda: tb.SVDPMixture(seed=0), CLUSTERS, ITERATIONS),
    "StudentTDPMixture": (lambda: tb.StudentTDPMixture(seed=0), CLUSTERS, ITERATIONS),
    "GibbsMixture": (lambda: tb.GibbsMixture(CLUSTERS, **SHORT), CLUSTERS, 80),
    "GibbsDPMixture": (lambda: tb.GibbsDPMixture(**SHORT), CLUSTERS, 80),
    "MixtureOfFiniteMixtures": (lambda: tb.MixtureOfFiniteMixtures(**SHORT), CLUSTERS, 80),
    "NonConjugateDPMixture": (nonconjugate, CLUSTERS, 80),
    "IncompleteNormal": (lambda: tb.IncompleteNormal(**SHORT), 1, 80),
    "Clustering": (lambda: tb.Clustering(seed=0), CLUSTERS, ITERATIONS),
}


class Bare:
    """A mixture of ``count`` normals for each data set, as a user would write it."""

    def __init__(self, x: Tensor, count: int) -> None:
        self.loc = x[..., torch.arange(count) % x.shape[-2], :]
        self.root = torch.eye(FEATURES, device=x.device).expand(*self.loc.shape, -1).contiguous()
        self.whiten, self.offset = self.root.clone(), torch.zeros_like(self.loc[..., :1])

    def scores(self, x: Tensor) -> Tensor:
        z = (x.unsqueeze(-3) - self.loc.unsqueeze(-2)) @ self.whiten.mT
        return self.offset - z.square().sum(-1) / 2

    def fit(self, x: Tensor, iterations: int) -> None:
        eye = torch.eye(FEATURES, device=x.device)
        for _ in range(iterations):
            shares = self.scores(x).softmax(-2) + 1e-9
            count = shares.sum(-1, keepdim=True)
            self.loc = shares @ x / count
            deviations = x.unsqueeze(-3) - self.loc.unsqueeze(-2)
            scatter = (deviations * shares[..., None]).mT @ deviations
            self.root = torch.linalg.cholesky(scatter / count[..., None] + 0.01 * eye)
            self.whiten = torch.linalg.solve_triangular(self.root, eye, upper=False)
            self.offset = count.log() + self.whiten.diagonal(0, -2, -1).log().sum(-1, keepdim=True)

    def sample(self, size: int) -> Tensor:
        labels = torch.multinomial(self.offset[..., 0].softmax(-1), size, True)[..., None]
        roots = self.root.take_along_dim(labels[..., None], -3)
        noise = torch.randn_like(roots[..., :1])
        return self.loc.take_along_dim(labels, -2) + (roots @ noise)[..., 0]

    def impute_first_column(self, x: Tensor) -> Tensor:
        return torch.cat([self.scores(x).softmax(-2).mT @ self.loc[..., :1], x[..., 1:]], -1)

    def distribution(self) -> distributions.Distribution:
        parts = distributions.MultivariateNormal(self.loc, self.root @ self.root.mT)
        return distributions.MixtureSameFamily(
            distributions.Categorical(logits=self.offset[..., 0]), parts
        )


def row_calls(model: Any, fitted: Tensor, x: Tensor) -> dict[str, Pair]:
    density = Bare(fitted, model._density().log_weights.shape[1])
    n_parts = model._clusters().log_weights.shape[1] if hasattr(model, "_clusters") else CLUSTERS
    clusters, few, size = Bare(fitted, n_parts), Bare(fitted, CLUSTERS), x.shape[-2]
    gaps = x.index_fill(-1, torch.zeros(1, dtype=torch.int64, device=x.device), torch.nan)
    quantiles = torch.linspace(-99, 0, 100, device=x.device)

    def log_density() -> Tensor:
        return density.scores(x).logsumexp(-2)

    bare: dict[str, Callable[[], Any]] = {
        "log_prob": log_density,
        "novelty": lambda: torch.searchsorted(quantiles, log_density()).log(),
        "outlier_p_value": lambda: torch.searchsorted(quantiles, log_density()),
        "outlier_probability": lambda: log_density().sigmoid(),
        "predict": lambda: clusters.scores(x).argmax(-2),
        "predict_proba": lambda: clusters.scores(x).softmax(-2),
        "predict_log_proba": lambda: clusters.scores(x).log_softmax(-2),
        "confidence": lambda: clusters.scores(x).softmax(-2),
        "expected_precision": lambda: 1 / (1 - density.scores(x)),
        "log_prob_draws": log_density,
    }
    calls: dict[str, Pair] = {
        name: (lambda name=name: getattr(model, name)(x), plain)  # type: ignore[misc]
        for name, plain in bare.items()
        if hasattr(model, name)
    }
    calls["sample"] = (lambda: model.sample(size), lambda: few.sample(size))
    if not isinstance(model, tb.NonConjugateDPMixture):
        frozen = model.freeze()
        calls["impute"] = (lambda: model.impute(gaps), lambda: few.impute_first_column(x))
        calls["frozen"] = (lambda: frozen(x), lambda: (log_density(), bare["predict_proba"]()))
    return calls


def state_calls(model: Any, fitted: Tensor) -> dict[str, Pair]:
    bare = Bare(fitted, CLUSTERS)
    calls: dict[str, Pair] = {
        name: (lambda name=name: getattr(model, name), lambda: bare.root @ bare.root.mT)  # type: ignore[misc]
        for name in ("weights", "means", "covariances", "loc", "covariance", "n_clusters")
        if hasattr(type(model), name)
    }
    if hasattr(model, "to_distribution"):
        calls["to_distribution"] = (model.to_distribution, bare.distribution)
    return calls


def module_calls(x: Tensor) -> dict[str, Pair]:
    """Those of the regression, the layer and the heads, which take no batch of data sets."""
    fitted = blobs(FITTED_ROWS, FEATURES, CLUSTERS)[0].to(x)
    bare, labels = Bare(fitted, CLUSTERS), torch.arange(FITTED_ROWS, device=x.device) % CLUSTERS
    line = tb.StudentTRegression().fit(fitted, fitted.square().sum(1))
    head = tb.nn.GaussianClassifier(FEATURES, CLUSTERS).to(x.device).update(fitted, labels)
    regressor = tb.nn.GaussianRegressor(FEATURES).to(x.device).update(fitted, fitted[:, 0].sin())
    layer = tb.nn.DPMixtureLayer(FEATURES, max_clusters=CLUSTERS, seed=0).to(x.device)
    layer(fitted)
    y, classes = x.square().sum(1), torch.arange(len(x), device=x.device) % CLUSTERS

    def scored() -> Tensor:
        return bare.scores(x).log_softmax(-2)

    def learned() -> None:
        Bare(fitted, CLUSTERS).fit(x, 1)

    return {
        "StudentTRegression.predict": (lambda: line.predict(x), lambda: x @ fitted[0] + 1),
        "StudentTRegression.log_prob": (
            lambda: line.log_prob(x, y),
            lambda: distributions.StudentT(4.0, x @ fitted[0]).log_prob(y),
        ),
        "GaussianClassifier()": (lambda: head(x), scored),
        "GaussianClassifier.novelty": (lambda: head.novelty(x), scored),
        "GaussianClassifier.update": (lambda: head.update(x, classes), learned),
        "GaussianRegressor()": (lambda: regressor(x), lambda: x @ fitted[0] + 1),
        "GaussianRegressor.to_distribution": (
            lambda: regressor.to_distribution(x),
            lambda: distributions.StudentT(4.0, x @ fitted[0], (x @ fitted[:FEATURES]).norm(dim=1)),
        ),
        "GaussianRegressor.update": (lambda: regressor.update(x, y), lambda: (x.mT @ x, y @ x)),
        "DPMixtureLayer() in evaluation": (lambda: layer.eval()(x), scored),
        "DPMixtureLayer() in training": (lambda: layer.train()(x), learned),
    }


def cases(device: torch.device) -> Iterator[tuple[str, str, Pair]]:
    rows = blobs(SETS * FITTED_ROWS + max(SIZES.values()), FEATURES, CLUSTERS)[0].float().to(device)
    for name, (build, count, iterations) in MODELS.items():
        for sets in 1, SETS:

            def taken(size: int, sets: int = sets) -> Tensor:
                part = rows[: sets * size]
                return part if sets == 1 else part.view(sets, size, FEATURES)

            fitted, where = taken(FITTED_ROWS), "alone" if sets == 1 else "batch"
            model = build().fit(fitted)
            plain = Bare(fitted, count)
            fit = (
                lambda b=build, x=fitted: b().fit(x),
                lambda p=plain, x=fitted, n=iterations: p.fit(x, n),
            )
            for call, pair in {"fit": fit, **state_calls(model, fitted)}.items():
                yield f"{name}.{call}", where, pair
            for size_name, size in SIZES.items():
                x = taken(max(size // sets, 1))
                for call, pair in row_calls(model, fitted, x).items():
                    yield f"{name}.{call}", f"{size_name}, {where}", pair
                if hasattr(model, "partial_fit"):
                    stream = build().partial_fit(fitted)
                    more = (
                        lambda s=stream, x=x: s.partial_fit(x),
                        lambda p=plain, x=x: p.fit(x, 1),
                    )
                    yield f"{name}.partial_fit", f"{size_name}, {where}", more
    for size_name, size in SIZES.items():
        for call, pair in module_calls(rows[:size]).items():
            yield call, size_name, pair


def least_seconds(call: Callable[[], Any]) -> float:
    """Of at least two calls, and of as many as fit in 20 ms."""
    seconds: list[float] = []
    began = time.perf_counter()
    while len(seconds) < 2 or (time.perf_counter() - began < 0.02 and len(seconds) < 30):
        start = now()
        call()
        seconds.append(now() - start)
    return min(seconds)


def run(device: torch.device) -> None:
    found = []
    for call, case, pair in cases(device):
        ours, bare = (1e3 * least_seconds(one) for one in pair)
        found.append([call, case, ours, bare, ours / bare])
    found.sort(key=lambda row: -row[-1])
    header = ["call", "input", "ms", "bare ms", "ratio"]
    table("Every call", header, found)
    worst = {row[0]: row for row in reversed(found)}
    table(
        "The worst input of the worst calls",
        header,
        sorted(worst.values(), key=lambda row: -row[-1])[:SHOWN],
    )
    print(f"\nThe median ratio of {len(found)} cases is {found[len(found) // 2][-1]:.1f}.")
