"""Runs the comparisons and prints their tables as Markdown."""

import argparse
import importlib
import logging
import platform
import warnings
from importlib.metadata import distributions

import torch
from threadpoolctl import threadpool_limits

NAMES = (
    "quality",
    "fits",
    "passes",
    "threads",
    "lengths",
    "kernels",
    "samplers",
    "robust",
    "startup",
    "memory",
    "grouping",
    "episodes",
    "categories",
    "vectors",
    "embeddings",
    "wide",
    "calls",
    "training",
    "sequences",
)
PACKAGES = (
    "torch numba scikit-learn pomegranate torchgmm tgmm dpmmlearn studenttmixture scipy "
    "statsmodels "
    "evoc umap-learn stepmix genieclust hmmlearn"
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"some of {', '.join(NAMES)}; by default all")
parser.add_argument("--device", default="cpu", help="where torchbayes and torchgmm run")
parser.add_argument("--threads", type=int, default=torch.get_num_threads())
options = parser.parse_args()
if set(options.names) - set(NAMES):
    parser.error(f"choose from {', '.join(NAMES)}")

warnings.simplefilter("ignore")
logging.disable(logging.WARNING)
modules = [importlib.import_module(f"benchmarks.{name}") for name in options.names or NAMES]
torch.set_num_threads(options.threads)
print(
    f"{platform.machine()} with {torch.backends.cpu.get_cpu_capability()}, {options.threads} "
    f"threads, device {options.device};",
    ", ".join(
        f"{own.name} {own.version}" for own in distributions() if own.name in PACKAGES.split()
    ),
)
with threadpool_limits(options.threads):
    for module in modules:
        module.run(torch.device(options.device))
