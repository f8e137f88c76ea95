"""Data augmentation on the examples of Tanner and Wong (1987), over their exact posteriors."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import torchbayes as tb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/augmentation.png"))
parser.add_argument("--draws", type=int, default=200)
options = parser.parse_args()
schedule = {"chains": 200, "warmup": options.draws, "draws": options.draws, "seed": 0}
figure, panels = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
panels = iter(panels.flat)


def show(drawn, grid, exact, name, title):
    axes = next(panels)
    axes.hist(drawn.flatten().numpy(), 80, range=(grid[0], grid[-1]), density=True, color="0.8")
    axes.plot(grid, exact / (exact.sum() * (grid[1] - grid[0])), label="exact")
    axes.set(xlabel=name, ylabel="density", title=title, xlim=(grid[0], grid[-1]))
    axes.legend()


def correlation(rows, prior):
    covariance = tb.IncompleteNormal(mean=0, prior=prior, **schedule).fit(rows).trace["covariance"]
    return covariance[..., 0, 1] / (covariance[..., 0, 0] * covariance[..., 1, 1]).sqrt()


def correlation_density(rows, r, df, scale):
    """Under an InverseWishart(df, scale I) prior, by quadrature over both standard deviations."""
    complete, logs = rows[~np.isnan(rows).any(1)], np.linspace(-1, 2, 200)
    a, b, r = np.exp(logs)[:, None, None], np.exp(logs)[:, None], r[None, None]
    (aa, ab), (_, bb) = complete.T @ complete + scale * np.eye(2)
    log_density = -(aa / a**2 - 2 * r * ab / (a * b) + bb / b**2) / (2 * (1 - r**2))
    log_density -= (len(complete) + df + 3) * np.log(a * b * np.sqrt(1 - r**2)) - 3 * np.log(a * b)
    for alone, deviation in zip(rows[np.isnan(rows).any(1)].T, (a, b), strict=True):
        log_density -= np.nansum(alone**2 / (2 * deviation[..., None] ** 2), -1)
        log_density -= np.isfinite(alone).sum() * np.log(deviation)
    return np.exp(log_density - log_density.max()).sum((0, 1))


t = np.linspace(0, 1, 500)
for y, method in [
    ((125, 18, 20, 34), "beta"),
    ((13, 2, 2, 3), "beta"),
    ((14, 0, 1, 5), "beta"),
    ((3, 2, 2, 3), "dirichlet"),
]:
    drawn = tb.GeneticLinkage(method=method, **schedule).fit(y).trace["theta"]
    print(f"{y}, {method}: mean {drawn.mean():.4f}, standard deviation {drawn.std():.4f}")
    show(drawn, t, (2 + t) ** y[0] * (1 - t) ** (y[1] + y[2]) * t ** y[3], "t", f"{y}, {method}")

folder, r = Path(__file__).parent / "data", np.linspace(-1, 1, 500)
two_modes, collinear = (
    np.genfromtxt(folder / name, delimiter=",", skip_header=1)
    for name in ("two_modes.csv", "collinear.csv")
)
exact = (1 - r**2) ** 4.5 / (1.25 - r**2) ** 8
show(correlation(two_modes, None), r, exact, "correlation", "Two modes, Jeffreys prior")
try:
    correlation(collinear, None)
except ValueError as error:
    print(error)
r = np.linspace(0.9, 0.99999, 500)
drawn = correlation(collinear, tb.NormalWishart([0, 0], kappa=0.01, df=3, scale=0.1))
exact = correlation_density(collinear, r, df=3, scale=0.1)
show(drawn, r, exact, "correlation", "Collinear rows, weak proper prior")
options.out.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(options.out)
