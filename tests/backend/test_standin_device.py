"""The device path, on a device that holds CPU data and keeps CUDA's rules."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score
from support import ROOT
from torch.utils._python_dispatch import TorchDispatchMode

import torchbayes as tb


@pytest.mark.skipif(torch.__version__ < "2.13", reason="the stand-in needs a Python backend")
def test_everything_runs_on_the_stand_in():
    checks = Path(__file__).parents[1] / "on_standin.py"
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", checks]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stdout[-5000:]


class TF32(TorchDispatchMode):
    """Keeps ten bits of each factor of a float32 matrix product, where TF32 is allowed."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        is_allowed = torch.get_float32_matmul_precision() != "highest"
        if is_allowed and op.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm"):
            args = (*args[:-2], *map(self.rounded, args[-2:]))
        return op(*args, **kwargs or {})

    @staticmethod
    def rounded(value):
        if value.dtype != torch.float32:
            return value
        mantissa, exponent = value.frexp()
        return torch.ldexp((mantissa * 2048).round() / 2048, exponent)


@pytest.mark.parametrize("dim", [6, 96])
def test_tf32_leaves_the_clusters_alone(dim):
    rng = np.random.default_rng(0)
    moons = make_moons(300, noise=0.05, random_state=0)[0]
    rows = moons @ rng.normal(size=(2, dim)) + 0.05 * rng.normal(size=(300, dim))
    x = torch.tensor(np.concatenate([rows + 100 * rng.normal(size=dim) for _ in range(5)]))
    with tb.use_backend("tensor"):
        expected = tb.Clustering(resamples=0).fit_predict(x)
        torch.set_float32_matmul_precision("high")
        try:
            with TF32():
                found = tb.Clustering(resamples=0).fit_predict(x)
        finally:
            torch.set_float32_matmul_precision("highest")
    assert adjusted_rand_score(expected, found) > 0.99


def test_autocast_leaves_the_density_of_embeddings_alone():
    torch.manual_seed(0)
    x = 0.05 * (torch.randn(600, 96) + torch.randn(6, 96).repeat(100, 1)) + 3 * torch.randn(96)
    model = tb.Clustering(resamples=0).fit(x)
    with torch.autocast("cpu"):
        mixed = model.log_prob(x)
    torch.testing.assert_close(mixed, model.log_prob(x))
