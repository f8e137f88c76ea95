"""Folders of labelled sets.

A set is an .npz file with rows ``x`` and classes ``y`` (-1 for noise, which is not scored), or a
CSV file with a column ``label``.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.preprocessing import scale


class LabelledSet(NamedTuple):
    """The rows ``x`` as they are, standardised for the peers as ``z``, and the classes ``y``."""

    name: str
    x: Any
    z: np.ndarray
    y: np.ndarray


def read(path: Path) -> LabelledSet:
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            x = arrays["x"].astype("f4")
            return LabelledSet(path.stem, x, scale(x.astype("f8")), arrays["y"].astype(int))
    frame = pd.read_csv(path)
    x = frame.drop(columns="label")
    coded = pd.get_dummies(x).astype(float)
    z = scale(coded.fillna(coded.mean()))
    return LabelledSet(path.stem, x, z, pd.factorize(frame["label"])[0])


def read_folder(folder: Path) -> list[LabelledSet]:
    return [read(path) for path in sorted([*folder.glob("*.npz"), *folder.glob("*.csv")])]


def take(x: Any, rows: np.ndarray) -> Any:
    return x.iloc[rows] if isinstance(x, pd.DataFrame) else x[rows]
