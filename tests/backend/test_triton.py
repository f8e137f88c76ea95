"""The Triton kernels without a GPU: interpreted, and compiled for three chips."""

import json
import os
import subprocess
import sys

import pytest
import torch
from support import ROOT, three
from torch.utils._python_dispatch import TorchDispatchMode

import torchbayes as tb
from torchbayes.backend import dispatch
from torchbayes.backend import triton as back_end

pytest.importorskip("triton")

from torchbayes.backend.triton import first_use, launch, packing, variants
from torchbayes.backend.triton.forms import Form

CPU = torch.device("cpu")
#: The most shared memory of one program, in bytes.
SHARED = {80: 163 * 1024, 89: 99 * 1024, 90: 227 * 1024}


def output(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        text=True,
        cwd=ROOT,
        env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
    )
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize("marks", ["not costly", pytest.param("costly", marks=pytest.mark.costly)])
def test_under_the_interpreter(marks):
    arguments = "-q", "--all", "-m", marks, "tests/backend/interpreted.py"
    assert " passed" in output("-m", "pytest", *arguments, TRITON_INTERPRET="1")


@pytest.mark.parametrize("stride", [17, pytest.param(1, marks=pytest.mark.costly)])
@pytest.mark.parametrize("chip", SHARED)
def test_compiled_kernels_fit_the_chip(chip, stride):
    lines = output("tests/backend/compile_kernels.py", str(chip), str(stride), TRITON_INTERPRET="0")
    kernels = [json.loads(line) for line in lines.splitlines()]
    assert kernels
    for kernel in kernels:
        assert kernel["spilled"] == 0 and kernel["shared"] <= SHARED[chip], kernel
        assert not kernel["inexact"], kernel  # no TF32 and no atomics


@pytest.mark.costly
def test_the_gpu_benchmark_runs_on_the_interpreter():
    assert "all agree" in output("-m", "benchmarks.gpu", TRITON_INTERPRET="1")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("variant", variants.VARIANTS, ids=str)
def test_each_variant_on_a_gpu(variant):
    launcher = getattr(launch, variant.operation)
    assert first_use.fault(variant, torch.device("cuda", 0), launcher) is None


class Allocations(TorchDispatchMode):
    """The bytes of all new tensors, as if none were ever freed."""

    total = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **options or {})
        if isinstance(result, torch.Tensor) and operation._schema.returns[0].alias_info is None:
            self.total += result.nbytes
        return result


@pytest.mark.parametrize("size", [200_000, 800_000])
def test_a_pass_allocates_less_than_its_rows(size, monkeypatch):
    variant, cpu = variants.Variant("local_assign", Form.FULL, torch.float32), torch.device("cpu")
    monkeypatch.setattr(packing, "start", lambda *arguments, **fixed: None)
    monkeypatch.setitem(first_use._faults, (variant, cpu), None)
    arguments = next(variants.calls(variant, variants.Shape(1, size, 32, 16), cpu, 0))
    with Allocations() as allocations:
        assert launch.local_assign(*arguments).statistics.count.shape == (1, 32)
    assert 0 < allocations.total < size * 16 * 4


@pytest.fixture
def launches(monkeypatch):
    """The kernels' launches, which are noted and not run."""
    noted = []
    monkeypatch.setattr(first_use, "_faults", {(one, CPU): None for one in variants.VARIANTS})
    monkeypatch.setattr(packing, "start", lambda *given, **fixed: noted.append(given))
    return noted


def launch_first_call(variant, shape):
    with torch.no_grad():
        getattr(launch, variant.operation)(*next(variants.calls(variant, shape, CPU, 0)))


@pytest.mark.parametrize("operation", ["all_scores", "score_gradients"])
def test_a_training_batch_has_a_program_for_each_processor(operation, launches):
    variant = variants.Variant(operation, Form.LOW_RANK, torch.float64)
    launch_first_call(variant, variants.Shape(1, 256, 33, 768))
    assert [programs for _, programs, *_ in launches] == [132]


@pytest.mark.parametrize("variant", variants.VARIANTS, ids=str)
def test_odd_sizes_run_the_binaries_that_the_trial_checked(variant, launches):
    """Triton compiles anew for each pattern of pointers that are not multiples of 16."""
    launch_first_call(variant, variants.Shape(1, 71, 3, 17))
    pointers = [value for given in launches for value in given if torch.is_tensor(value)]
    assert pointers and not any(value.data_ptr() % 16 for value in pointers)


def test_without_triton_tensors_do_the_work(monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(back_end, "_is_installed", lambda: False)
    x = three()[0]
    with tb.use_backend("triton"), dispatch.recording() as calls:
        tb.Gaussian().fit(x).log_prob(x)
    assert calls[-1] == ("log_densities", "tensor", ["triton: triton is not installed"])
