import contextlib
import importlib
import os
import warnings

import pytest
import torch
from hypothesis import HealthCheck, Phase, settings

import torchbayes as tb

os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that tests start
torch.set_num_threads(1)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=8,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    # ArviZ's first import of a day renames one shared file, for which parallel workers would race.
    if not hasattr(config, "workerinput") and config.getoption("numprocesses", None):
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("arviz")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run every case of the costly tests")


def pytest_collection_modifyitems(config, items):
    def wanted(item):
        mark, case = item.get_closest_marker("costly"), item.name.partition("[")[2][:-1]
        return mark is None or config.getoption("--all") or case in mark.args

    config.hook.pytest_deselected(items=[item for item in items if not wanted(item)])
    items[:] = filter(wanted, items)


@pytest.fixture(params=["kernels", "tensors", "cuda"])
def device(request):
    """Runs a test on the fused CPU kernels, on the tensor path, and on a GPU if there is one."""
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    with tb.tensor_path() if request.param == "tensors" else contextlib.nullcontext():
        yield torch.device("cuda" if request.param == "cuda" else "cpu")
