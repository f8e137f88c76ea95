"""Further kinds of saved model: how each fixture was made, and what it is asked."""

import numpy as np
import pandas as pd
import shapes
import torch
from scipy import sparse
from support import three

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


def answers(model, rows):
    results = [model.log_prob(rows), model.predict_proba(rows), model.weights]
    if isinstance(model, tb.Clustering):
        results += [model.outlier_probability(rows), model.cut(1).groups]
        results.append(torch.tensor(model.describe()["size"].to_numpy()))
        if model.n_clusters.ndim == 0:
            results.append(torch.tensor(model.alternatives))
    return results
