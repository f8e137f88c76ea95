"""Rings, moons and spirals: the components of a mixture, and the clusters that they form."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_circles, make_moons

import torchbayes as tb

rng = np.random.default_rng(0)
turn = 8 * np.sqrt(rng.uniform(0.05, 1, 2000))
angle = turn + np.pi * (np.arange(2000) % 2)
SHAPES = {
    "rings": make_circles(1200, factor=0.4, noise=0.04, random_state=0)[0],
    "moons": make_moons(1000, noise=0.07, random_state=0)[0],
    "spirals": rng.normal(np.c_[turn * np.cos(angle), turn * np.sin(angle)], 0.25),
}

figure, axes = plt.subplots(2, 3, figsize=(9.5, 6), layout="constrained")
for column, (name, x) in zip(axes.T, SHAPES.items(), strict=True):
    model = tb.Clustering(seed=0).fit(x)
    print(f"{name}: {int(model.n_clusters)} clusters")
    views = (model.mixture, "components", 20), (model, "clusters", 10)
    for axis, (fit, word, colours) in zip(column, views, strict=True):
        axis.scatter(*x.T, c=plt.get_cmap(f"tab{colours}")(fit.predict(x).numpy() % colours), s=4)
        axis.set(title=f"{int(fit.n_clusters)} {word}", xticks=[], yticks=[])
figure.savefig("shapes.png", dpi=90)
