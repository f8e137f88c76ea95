"""Peak resident memory, each case in a process of its own. Linux only."""

import tempfile
from pathlib import Path

import numpy as np
import torch

from benchmarks.harness import in_new_process, table
from benchmarks.samples import blobs

PROGRAM = """
import re, numpy as np, torch, torchbayes as tb
peak = lambda: int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1024
x = np.load("{path}", mmap_mode={mode})
model = tb.{model}.fit(x)
print(peak(), x.nbytes / 2**20, int(model.n_clusters))
"""
CASES = (
    ("SVDPMixture(seed=0)", "memory-mapped", (1, 10)),
    ("SVDPMixture(seed=0)", "in memory", (1, 10)),
    ("Clustering(seed=0)", "in memory", (1, 10)),
    ("GibbsMixture(10, chains=1, warmup=10, draws=10, seed=0)", "in memory", (1, 10)),
    ("GibbsDPMixture(warmup=50, draws=100, seed=0)", "in memory", (1,)),
)


def run(device: torch.device) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        x = blobs(10**7, 8, 10)[0].float().numpy()
        for millions in 1, 10:
            np.save(Path(folder, f"{millions}.npy"), x[: millions * 10**6])
        for model, source, sizes in CASES:
            mode = "'r'" if source == "memory-mapped" else None
            for millions in sizes:
                code = PROGRAM.format(path=Path(folder, f"{millions}.npy"), mode=mode, model=model)
                *figures, clusters = in_new_process(code)
                rows.append([model.partition("(")[0], source, millions, *figures, int(clusters)])
    header = ["model", "rows", "millions", "peak MB", "input MB", "clusters"]
    table("Memory on the CPU at D = 8, K = 10", header, rows)
