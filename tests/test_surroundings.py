"""The library does no harm to the program around it, and respects its limits."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from support import three

import torchbayes as tb


def test_whatever_saves_loads(tmp_path):
    torch.serialization.set_crc32_options(False)
    try:
        tb.save(tb.SVDPMixture(covariance=np.str_("diag")), tmp_path / "model.pt")
    finally:
        torch.serialization.set_crc32_options(True)
    assert tb.load(tmp_path / "model.pt").covariance == "diag"


def test_a_containers_memory_limit(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text(f"{2**28}\n")
    monkeypatch.setattr("torchbayes.core.checks.CGROUP_LIMITS", [tmp_path / "memory.max"])
    with pytest.raises(MemoryError, match=r"limit here is 0\.1 GB"):
        tb.Gaussian().fit(three()[0]).sample(10**7)


@pytest.mark.parametrize("switch", [{}, {"NUMBA_DISABLE_JIT": "1"}])
def test_neighbours_and_consoles(switch, tmp_path):
    (tmp_path / "x.csv").write_text(
        "Δt\n" + "\n".join(map(str, three()[0][:, 0].tolist())), "utf-8"
    )
    code = """
import numba
from torchbayes.cli import main
assert main(["fit", "x.csv", "--out", "a"]) == 0
assert main(["fit", "--config", "a/config.yaml", "--out", "b"]) == 0
assert numba.njit(eval("lambda x: x + 1", {}))(1) == 2
"""
    env = {**os.environ, **switch, "PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True)
    assert done.returncode == 0, done.stderr
