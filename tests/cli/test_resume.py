"""Interrupted runs end as unbroken ones do."""

import signal
import subprocess
import sys
import time

import pytest
import torch
from support import ROOT, same_state, three

import torchbayes as tb
from torchbayes.cli import checkpoint, main
from torchbayes.inference.mcmc import infinite
from torchbayes.io import writing

# train.py with a pause after each step, so that the signals arrive in time on any machine.
SLOWED = f"""
import runpy, time
from torchbayes.cli.checkpoint import Checkpoint
after_step = Checkpoint.after_step
Checkpoint.after_step = lambda *given: time.sleep(0.2) or after_step(*given)
runpy.run_path({str(ROOT / "train.py")!r}, run_name="__main__")
"""


def assert_same_results(first, second):
    assert same_state(*(tb.load(folder / "model.pt").state_dict() for folder in (first, second)))
    assert (first / "labels.csv").read_text() == (second / "labels.csv").read_text()
    assert sorted(p.name for p in first.iterdir()) == sorted(p.name for p in second.iterdir())


def test_a_real_process_that_is_killed_and_then_interrupted(tmp_path):
    words = ["--model=GibbsDPMixture", "--model.warmup=0", "--model.draws=60", "--model.chains=2"]
    assert main(["fit", *words, f"--out={tmp_path / 'whole'}"]) == 0
    saved = tmp_path / "broken" / checkpoint.NAME

    def progress():
        run = torch.load(saved)["run"] if saved.exists() else None
        return 0 if run is None else len(run["tensors"]["2_alpha"])

    for stop, status in (signal.SIGKILL, -9), (signal.SIGINT, 130):
        command = [sys.executable, "-c", SLOWED, *words, f"--out={saved.parent}", "--resume"]
        before, deadline = progress(), time.monotonic() + 200
        process = subprocess.Popen(
            command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        )
        while progress() == before and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        process.send_signal(stop)
        assert process.wait(100) == status
    assert "stopped after" in tb.load(saved).summary()
    assert main(["fit", f"--out={saved.parent}", "--resume", "--seed=1"]) == 2
    assert main(["fit", f"--out={saved.parent}", "--resume"]) == 0
    assert_same_results(tmp_path / "whole", saved.parent)


@pytest.mark.costly
def test_a_death_before_any_one_write(tmp_path, monkeypatch):
    class Death(BaseException):
        pass

    replace, left = writing.os.replace, [0]

    def dying(*paths):
        left[0] -= 1
        if left[0] == 0:
            raise Death
        replace(*paths)

    monkeypatch.setattr(writing.os, "replace", dying)
    monkeypatch.setattr(checkpoint.Checkpoint, "after_step", checkpoint.Checkpoint.write)
    assert main(["fit", f"--out={tmp_path / 'whole'}"]) == 0
    writes = -left[0]
    for moment in 1, 2, 3, *range(writes - 4, writes + 1):
        left[0], folder = moment, tmp_path / str(moment)
        with pytest.raises(Death):
            main(["fit", f"--out={folder}"])
        assert main(["fit", f"--out={folder}", "--resume"]) == 0
        assert_same_results(tmp_path / "whole", folder)


def test_a_dp_sampler_goes_on_with_the_method_that_it_chose(monkeypatch):
    x = three()[0]
    with monkeypatch.context() as patch:
        patch.setattr(infinite, "COLLAPSED_ROWS", 0)  # so that the choice is "blocked"
        model = tb.GibbsDPMixture(chains=2, warmup=2, draws=4, seed=0).fit(x)
    monkeypatch.delattr(infinite.neal, "algorithm_3")
    assert model.extend(x, draws=4).trace["alpha"].shape == (2, 8)
