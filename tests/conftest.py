import contextlib
import importlib
import os
import warnings

import pytest
import torch

import torchbayes as tb

os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that tests start
torch.set_num_threads(1)
with contextlib.suppress(ModuleNotFoundError):
    from hypothesis import HealthCheck, Phase, settings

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


class SkippedWithoutItsPackages(pytest.Module):
    """For ``make cuda``, in an environment that lacks some of the packages that tests use."""

    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            cause = error.__cause__
            if isinstance(cause, ModuleNotFoundError) and "torchbayes" not in cause.name:
                pytest.skip(f"needs {cause.name}", allow_module_level=True)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    if not parent.config.getoption("--all"):
        return SkippedWithoutItsPackages.from_parent(parent, path=module_path)


def pytest_configure(config):
    # ArviZ's first import of a day renames one shared file, for which parallel workers would race.
    if not hasattr(config, "workerinput") and config.getoption("numprocesses", None):
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("arviz")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the cases that are marked costly")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("costly")])
        items[:] = [item for item in items if not item.get_closest_marker("costly")]


@pytest.fixture(params=["kernels", "tensors", "cuda"])
def device(request):
    """Runs a test on the fused CPU kernels, on the tensor path, and on a GPU if there is one."""
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    with tb.use_backend("tensor") if request.param == "tensors" else contextlib.nullcontext():
        yield torch.device("cuda" if request.param == "cuda" else "cpu")
