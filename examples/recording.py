"""Splits a recording of a cell's membrane potential into states, and draws them.

The recording is among matplotlib's sample data. As for sound, each short frame becomes one row.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import cbook

import torchbayes as tb

FRAME = 20

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/recording"))
options = parser.parse_args()

with cbook.get_sample_data("membrane.dat") as file:
    frames = np.frombuffer(file.read(), np.float32).reshape(-1, FRAME)
rows = pd.DataFrame({"potential": frames.mean(1), "log spread": np.log(frames.std(1))})

model = tb.StickyHMM(seed=0).fit(rows)
print(model.summary())
options.out.mkdir(parents=True, exist_ok=True)
model.plot(rows).savefig(options.out / "states.png")
