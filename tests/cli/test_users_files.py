"""A command removes or replaces only what a command wrote, and only under --overwrite."""

import os
import time

import numpy as np
import pytest
import torch
from support import three

from torchbayes.cli import checkpoint, main
from torchbayes.cli.folder import MANIFEST

USERS_FILES = (
    "tensorboard/resnet/events.out.tfevents.1700000000.host.1.0",
    "tensorboard/events.out.tfevents.1700000001.host.1.0",
    "tensorboard/projector_config.pbtxt",
    "scores.csv",
    "trace.png",
    "imputed_1.csv",
    ".download.partial",
    ".new.partial/notes.txt",
)


@pytest.fixture
def run(tmp_path):
    np.save(tmp_path / "x.npy", three(90)[0].numpy())

    def command(name, *flags, data=tmp_path / "x.npy"):
        words = [tmp_path / "first/model.pt"] if name == "predict" else []
        return main([name, *map(str, [*words, data, "--out", tmp_path / "out", *flags])])

    (tmp_path / "out").mkdir()
    return command


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def plant(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"a week of work on {name}")
    return contents(folder)


@pytest.mark.parametrize("command", ["cluster", "fit"])
def test_a_users_files_outlive_a_run_and_its_replacement(command, run, tmp_path):
    out = tmp_path / "out"
    mine = plant(out, *USERS_FILES)
    assert run(command) == 0
    (first_logs,) = out.glob("tensorboard/torchbayes-*")
    assert run(command, "--overwrite") == 0
    assert mine.items() <= contents(out).items()
    assert not first_logs.exists() and len(list(out.glob("tensorboard/torchbayes-*"))) == 1


def test_logs_that_were_added_beside_a_runs_own_stay(run, tmp_path):
    out = tmp_path / "out"
    assert run("fit") == 0
    ours = next(out.glob("tensorboard/events.*"))
    plant(out, *USERS_FILES[:2])
    assert run("fit", "--overwrite") == 0
    assert not ours.exists() and all((out / name).exists() for name in USERS_FILES[:2])


@pytest.mark.parametrize(
    "name", ["model.pt", "checkpoint.pt", "config.yaml", "summary.json", "report.html", "fit.png"]
)
@pytest.mark.parametrize("flags", [[], ["--overwrite"], ["--resume"]])
def test_a_users_file_under_a_results_name_stops_the_run(name, flags, run, tmp_path, capsys):
    mine = plant(tmp_path / "out", name)
    assert run("cluster", *flags) == 2
    assert name in capsys.readouterr().err and contents(tmp_path / "out") == mine


def test_a_networks_checkpoint_is_not_taken_for_a_runs(run, tmp_path):
    torch.save({"config": "resnet", "weight": torch.ones(3)}, tmp_path / "out/checkpoint.pt")
    mine = contents(tmp_path / "out")
    assert run("fit", "--overwrite") == 2 and contents(tmp_path / "out") == mine


def test_a_result_that_was_edited_is_the_users(run, tmp_path):
    out = tmp_path / "out"
    assert run("cluster") == 0
    edited = plant(out, "rules.sql")
    assert run("cluster", "--overwrite") == 2 and contents(out) == edited
    assert run("fit", "--overwrite") == 0
    assert (out / "rules.sql").exists() and not (out / "report.html").exists()


def test_predict_replaces_only_a_result(run, tmp_path):
    assert main(["fit", str(tmp_path / "x.npy"), "--out", str(tmp_path / "first")]) == 0
    assert [run("predict"), run("predict"), run("predict", "--overwrite")] == [0, 2, 0]
    mine = plant(tmp_path / "out", "labels.csv")
    assert run("predict", "--overwrite") == 2 and contents(tmp_path / "out") == mine


def test_a_file_that_appears_during_the_run_stays(run, tmp_path, monkeypatch):
    monkeypatch.setattr(
        checkpoint.Checkpoint, "after_step", lambda *_: plant(tmp_path / "out", "model.pt")
    )
    assert run("fit") == 2
    assert (tmp_path / "out/model.pt").read_text().startswith("a week")
    assert not (tmp_path / "out/labels.csv").exists()


def test_a_resumed_run_that_fails_keeps_its_checkpoint(run, tmp_path, monkeypatch):
    def failing(error):
        def after_step(*_):
            raise error

        return after_step

    monkeypatch.setattr(checkpoint.Checkpoint, "after_step", failing(KeyboardInterrupt))
    assert run("fit") == 130
    monkeypatch.setattr(checkpoint.Checkpoint, "after_step", failing(MemoryError))
    assert run("fit", "--resume") == 2
    monkeypatch.undo()
    assert run("fit", "--resume") == 0


def test_a_manifest_cannot_reach_outside_its_folder(run, tmp_path):
    assert run("fit") == 0
    manifest = tmp_path / "out" / MANIFEST
    (tmp_path / "out/fit.png").rename(tmp_path / "fit.png")
    manifest.write_text(manifest.read_text().replace("  fit.png", "  ../fit.png"))
    assert run("fit", "--overwrite") == 0 and (tmp_path / "fit.png").exists()


def test_a_run_without_a_manifest_is_known_by_its_summary(run, tmp_path):
    out = tmp_path / "out"
    assert run("cluster") == 0
    (out / MANIFEST).unlink()
    logs = next(out.glob("tensorboard/events.*"))
    plant(out, "scores.csv", "rules.sql")
    os.utime(out / "rules.sql", (time.time() + 60,) * 2)
    assert [run("fit"), run("fit", "--overwrite")] == [2, 0]
    assert logs.exists() and (out / "scores.csv").exists() and (out / "rules.sql").exists()
    assert not (out / "report.html").exists()


def test_no_rows_keeps_rows_out_of_the_projector(run, tmp_path):
    rng = np.random.default_rng(0)
    np.save(
        data := tmp_path / "wide.npy",
        rng.normal(size=(3, 64)).repeat(40, 0) + rng.normal(size=(120, 64)),
    )
    assert run("cluster", "--resamples=0", data=data) == 0
    assert list(tmp_path.glob("out/tensorboard/**/tensors.tsv"))
    assert run("cluster", "--resamples=0", "--no-rows", "--overwrite", data=data) == 0
    assert not list(tmp_path.glob("out/**/*.tsv"))
