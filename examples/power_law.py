"""Clusters whose sizes follow a power law, under a Dirichlet and a Pitman-Yor process."""

import argparse

import numpy as np

import torchbayes as tb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--draws", type=int, default=300)
options = parser.parse_args()

rng, sizes, labels = np.random.default_rng(0), np.zeros(0), []
for _ in range(1200):  # the Chinese restaurant with alpha = 1 and a discount of a half
    odds = np.append(sizes - 0.5, 1 + 0.5 * len(sizes))
    labels.append(rng.choice(len(odds), p=odds / odds.sum()))
    sizes = np.bincount(labels)
x = rng.normal(0, 20, (len(sizes), 2))[labels] + rng.normal(size=(1200, 2))
train, held_out, seen = x[:600], x[600:], np.bincount(labels[:600])
print(f"truth: {len(seen)} clusters, {(seen == 1).sum()} of one row, the largest of {seen.max()}")

prior = tb.NormalKnownCovariance(mean=[0, 0], mean_covariance=400, covariance=1)
schedule = {"warmup": options.draws // 2, "draws": options.draws, "seed": 0}
for discount in 0.0, 0.5:
    model = tb.GibbsDPMixture(prior=prior, discount=discount, **schedule).fit(train)
    print(
        f"discount {discount}: {model.trace['n_clusters'].double().mean():.0f} clusters, "
        f"alpha {model.trace['alpha'].mean():.1f}, "
        f"held-out log density {model.log_prob(held_out).mean():.3f}"
    )
