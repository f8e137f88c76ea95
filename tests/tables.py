"""A small table of three groups, and the ``cluster`` command run on it."""

import numpy as np
import pandas as pd

from torchbayes.cli import main

GROUP = np.repeat([0, 1, 2], [80, 60, 40])


def measurements(groups=GROUP, apart=8.0, seed=0):
    cells = np.random.default_rng(seed).normal(20 + apart * np.eye(4)[groups])
    return pd.DataFrame(cells.round(3), columns=["spend", "visits", "age", "calls"])


def survey(levels):
    """Four questions that each group answers with its own level, and now and then another."""
    rng = np.random.default_rng(0)
    codes = np.tile(GROUP[:, None], 4)
    is_slip = rng.random(codes.shape) < 0.03
    codes[is_slip] = rng.integers(3, size=is_slip.sum())
    return pd.DataFrame(np.array(levels)[codes], columns=["q1", "q2", "q3", "q4"])


def with_classes(names, unknown=""):
    """The measurements, with the class of one row in five."""
    classes = np.array(names, object)[GROUP]
    classes[np.arange(len(GROUP)) % 5 > 0] = unknown
    return measurements().assign(tier=classes)


def run_cluster(folder, frame, *flags, suffix="csv", status=0):
    """Returns the run's folder."""
    folder.mkdir(exist_ok=True)
    path = folder / f"rows.{suffix}"
    getattr(frame, f"to_{suffix}")(path, index=False)
    assert main(["cluster", str(path), "--out", str(folder / "run"), *map(str, flags)]) == status
    return folder / "run"


def clusters_in(run):
    return pd.read_csv(run / "labels.csv", dtype=str)["cluster"].to_numpy()
