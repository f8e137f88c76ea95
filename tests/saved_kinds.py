"""Further kinds of saved model: how each fixture was made, and what it is asked."""

import numpy as np
import pandas as pd
import shapes
import torch
from scipy import sparse
from support import SHORT, three

import torchbayes as tb


def vectors():
    return shapes.embeddings(np.random.default_rng(0), classes=3, size=20, dim=48)[0]


def table():
    return three(90, 5)[0]


def batch():
    return torch.stack([three(60)[0], three(60, seed=1)[0]])


def words():
    rates = np.repeat(np.eye(2), 6, 1)[np.arange(40) % 2] * 4
    return sparse.csr_array(np.random.default_rng(0).poisson(rates).astype(float))


def frame():
    x, truth = three(60)
    return pd.DataFrame({"a": x[:, 0], "kind": truth.astype(str)})


def line():
    return three(40)[0][:, :1] / 10


def nonconjugate():
    prior = {
        "loc": torch.distributions.Normal(0.0, 3.0),
        "scale": torch.distributions.Gamma(2.0, 9.0),
    }
    normal = torch.distributions.Normal
    return tb.NonConjugateDPMixture(prior, normal, chains=2, warmup=3, draws=4, seed=0).fit(line())


def grouped_students():
    return tb.Clustering(mixture=tb.StudentTMixture(3, seed=0), seed=0).fit(table())


KINDS = {
    "clustering-vectors": (lambda: tb.Clustering(seed=0).fit(vectors()), vectors),
    "clustering-table": (lambda: tb.Clustering(n_clusters=2, seed=0).fit(table()), table),
    "clustering-batch": (lambda: tb.Clustering(seed=0).fit(batch()), batch),
    "clustering-stream": (lambda: tb.Clustering(seed=0).partial_fit(table()), table),
    "clustering-words": (lambda: tb.Clustering(seed=0).fit(words()), words),
    "clustering-given": (grouped_students, table),
    "svdp-words": (lambda: tb.SVDPMixture(seed=0).fit(words()), words),
    "svdp-frame": (lambda: tb.SVDPMixture(seed=0).fit(frame()), frame),
    "nonconjugate": (nonconjugate, line),
}


def wide():
    return torch.as_tensor(vectors()).double()


def gaps():
    x = table()
    return x.masked_fill(torch.arange(x.numel()).view_as(x) % 11 == 0, torch.nan)


def steered():
    known = np.where(np.arange(90) < 20, three(90, 5)[1], -1)
    return tb.Clustering(seed=0).fit(table(), labels=known).merge(0, 1)


def tied_students():
    return tb.StudentTDPMixture(covariance="tied", seed=0).fit(table())


def wide_svdp():
    return tb.SVDPMixture(seed=0).fit(wide())


#: Format 3 has fixtures of these as well.
LATER_KINDS = {
    "clustering-steered": (steered, table),
    "clustering-gaps": (lambda: tb.Clustering(seed=0).fit(gaps()), gaps),
    "svdp-wide": (wide_svdp, wide),
    "svdp-diag-batch": (lambda: tb.SVDPMixture(covariance="diag", seed=0).fit(batch()), batch),
    "student-dp-tied": (
        lambda: tb.StudentTDPMixture(covariance="tied", seed=0).fit(table()),
        table,
    ),
    "gibbs-frame": (lambda: tb.GibbsMixture(3, **SHORT).fit(frame()), frame),
    "pitman-yor": (lambda: tb.GibbsDPMixture(discount=0.3, **SHORT).fit(table()), table),
}
#: Layers of 48 features, which count as wide: their options, and the rows that they have seen.
WIDE_LAYERS = {
    "layer-wide": ({"window": 32}, 60),
    "layer-wide-young": ({"window": 64}, 40),
    "layer-wide-diag": ({"window": 32, "covariance": "diag"}, 60),
}


def wide_layer(name):
    return tb.nn.DPMixtureLayer(48, max_clusters=6, seed=0, **WIDE_LAYERS[name][0])


def layer_answers(layer):
    """What it says, and what it says after it has learned from a few more rows."""
    return [*layer.eval()(wide()), layer.train()(wide()[:3])[0], layer.counts]


#: What format 4 added.
FORMAT_4_KINDS = {
    "svdp-low-rank": (lambda: tb.SVDPMixture(rank=2, seed=0).fit(wide()), wide),
    "svdp-low-rank-stream": (lambda: tb.SVDPMixture(rank=2, seed=0).partial_fit(wide()), wide),
    "student-dp-low-rank": (lambda: tb.StudentTDPMixture(rank=2, seed=0).fit(wide()), wide),
    "gibbs-tied": (lambda: tb.GibbsMixture(3, covariance="tied", **SHORT).fit(table()), table),
    "gibbs-dp-gamma": (
        lambda: tb.GibbsDPMixture(alpha=torch.distributions.Gamma(2.0, 4.0), **SHORT).fit(table()),
        table,
    ),
}
WIDE_MODULES = {
    "layer-low-rank": lambda: tb.nn.DPMixtureLayer(48, max_clusters=6, rank=2, window=32, seed=0),
    "head": lambda: tb.nn.GaussianClassifier(48, 3, rank=2),
}


def module_answers(module):
    rows = torch.as_tensor(wide()).double()
    return [module.predict_log_proba(rows).exp(), module.counts, module.means]


def sequences_and_regression():
    rows = torch.as_tensor(wide()).double()
    return {
        "hmm": (tb.StickyHMM(seed=0).fit(rows[:, :3]), rows[:, :3]),
        "hmm-wide": (tb.StickyHMM(seed=0).fit(rows), rows),
        "regressor": (tb.nn.GaussianRegressor(3).update(rows[:, :3], rows[:, 3]), rows[:, :3]),
        "classifier": (
            tb.nn.GaussianClassifier(3, 2).update(rows[:, :3], (rows[:, 3] > 0).long()),
            rows[:, :3],
        ),
    }


def write_format_5_kinds(folder):
    folder.mkdir()
    expected = {}
    for name, (model, rows) in sequences_and_regression().items():
        tb.save(model, folder / f"{name}.pt")
        expected[name] = rows, model(rows)
    torch.save(expected, folder / "expected.pt")


def write_format_4_kinds(folder):
    folder.mkdir()
    expected = {}
    for name, (build, rows) in FORMAT_4_KINDS.items():
        tb.save(model := build(), folder / f"{name}.pt")
        expected[name] = answers(model, rows())
    for name, build in WIDE_MODULES.items():
        module, rows = build(), torch.as_tensor(wide())
        module.update(rows, torch.arange(len(rows)) % 3) if name == "head" else module(rows)
        torch.save(module.state_dict(), folder / f"{name}.pt")
        expected[name] = module_answers(module)
    torch.save(expected, folder / "expected.pt")


def answers(model, rows):
    results = [model.log_prob(rows), model.predict_proba(rows), model.weights]
    if isinstance(model, tb.Clustering):
        results += [model.outlier_probability(rows), model.cut(1).groups]
        results.append(torch.tensor(model.describe()["size"].to_numpy()))
        if model.n_clusters.ndim == 0:
            results.append(torch.tensor(model.alternatives))
    return results
