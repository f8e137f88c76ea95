"""Two posteriors for the same rows: a Dirichlet process's clusters, and a finite mixture's K.

The process goes on expecting small new clusters however many rows there are. A prior on K does not,
though with one feature it too finds two like components hard to tell from one.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import torchbayes as tb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/number_of_components.png"))
parser.add_argument("--draws", type=int, default=500)
options = parser.parse_args()

rng = np.random.default_rng(0)
schedule = {"warmup": options.draws // 2, "draws": options.draws, "seed": 0}
centres = np.array([[-7.0, 0.0], [0.0, 7.0], [7.0, 0.0]])
rows = rng.normal(rng.choice(centres, 2000, p=[0.3, 0.5, 0.2]))
figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for (title, x), panel in zip(
    {"one feature": rows[:, :1], "two features": rows}.items(), panels, strict=True
):
    process = tb.GibbsDPMixture(**schedule).fit(x)
    finite = tb.MixtureOfFiniteMixtures(**schedule).fit(x)
    posteriors = {
        "Dirichlet process: clusters": process.n_clusters_posterior()[:11],
        "prior on K: components": finite.n_components_posterior()[:11],
    }
    for shift, (name, chances) in zip([-0.2, 0.2], posteriors.items(), strict=True):
        print(f"{title}, {name}: P(3) = {chances[3]:.2f}")
        panel.bar(np.arange(len(chances)) + shift, chances, 0.4, label=name)
    panel.set(title=f"2,000 rows of three Gaussians, {title}", xlabel="number", xticks=range(1, 11))
panels[0].set(ylabel="posterior probability")
panels[1].legend(frameon=False)
options.out.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(options.out)
