import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import shapes
from support import ari
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from test_cli import SHORT, run
from test_discrete import survey

from torchbayes.cli.checkpoint import Checkpoint


def test_the_penguins(tmp_path, capsys):
    assert run("cluster", "--out", tmp_path) == 0
    assert "3 clusters" in (printed := capsys.readouterr().out) and "species: ARI 0.9" in printed
    assert len(json.loads((tmp_path / "summary.json").read_text())["columns"]) == 4
    assert abs(pd.read_csv(tmp_path / "clusters.csv")["size"].sum() - 342) <= 1
    assert run("cluster", "--out", tmp_path, "--overwrite", "--clusters", 400) == 2
    assert "400 clusters cannot be made" in capsys.readouterr().err


def test_rings_with_noise_interrupted_and_predicted(tmp_path, monkeypatch):
    x, truth = shapes.rings(np.random.default_rng(0), noise=80)
    frame = pd.DataFrame({"id": [f"r{i}" for i in range(len(x))], "u": x[:, 0], "v": x[:, 1]})
    frame.to_csv(data := tmp_path / "rings.csv", index=False)
    assert run("cluster", data, "--out", tmp_path / "a") == 0
    labels = pd.read_csv(tmp_path / "a/labels.csv")
    assert labels.id.equals(frame.id) and labels.cluster.nunique() == 2
    clear = np.abs(np.linalg.norm(x, axis=1)[:, None] - [1, 3]).min(1) > 0.4
    assert labels.outlier[clear].mean() > 0.9 and labels.outlier[truth >= 0].mean() < 0.02
    assert run("predict", tmp_path / "a/model.pt", data, "--out", tmp_path / "p") == 0
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "interrupted", property(lambda _: True, lambda *_: None), False)
        assert run("cluster", data, "--out", tmp_path / "b") == 130
    assert run("cluster", "--out", tmp_path / "b", "--resume") == 0
    for other in "p", "b":
        assert pd.read_csv(tmp_path / other / "labels.csv").equals(labels)


@pytest.fixture
def mixed(tmp_path):
    frame, truth = survey(300)
    frame = (
        frame.astype({"q0": str}).rename(columns={"q1": "<b>$x$</b>"}).replace("sure", "=<script>$")
    )
    frame.assign(label=truth, seen="2020-01-02", visits=truth * 4).to_csv(
        tmp_path / "x.csv", index=False
    )
    return tmp_path / "x.csv", truth


def test_a_mixed_table(mixed, tmp_path, capsys):
    (data, truth), out = mixed, tmp_path / "out"
    assert run("cluster", data, "--out", out) == 0
    printed = capsys.readouterr().out
    assert "age (number), yes (category of 2)" in printed and "Skipping seen: dates" in printed
    assert "--exclude label" in printed
    assert (
        run(
            "cluster", data, "--out", out, "--overwrite", "--compare", "label", "--counts", "visits"
        )
        == 0
    )
    assert "visits (count)" in (printed := capsys.readouterr().out) and "label: ARI" in printed
    labels = pd.read_csv(out / "labels.csv")
    assert ari(truth, labels.cluster.tolist()) > 0.95
    assert run("predict", out / "model.pt", data, "--out", tmp_path / "p") == 0
    assert pd.read_csv(tmp_path / "p/labels.csv").equals(labels)
    page = (out / "report.html").read_text(encoding="utf-8")
    assert (
        "&lt;b&gt;$x$" in page and "<script" not in page and "http" not in page.split("base64")[0]
    )
    assert ",'=<script>" in (out / "clusters.csv").read_text()
    assert run("cluster", data, "--out", out, "--overwrite", "--exclude", "lable") == 2
    assert "Did you mean 'label'" in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_report_in_a_browser(mixed, tmp_path):
    assert run("cluster", mixed[0], "--out", tmp_path / "out") == 0
    probe = """<script>onload = () => { document.title = [
        [...document.images].filter(image => image.naturalWidth).length,
        document.documentElement.scrollWidth <= innerWidth, document.scripts.length] }</script>"""
    (page := tmp_path / "probed.html").write_bytes(
        (tmp_path / "out/report.html").read_bytes() + probe.encode()
    )
    flags = (
        "--headless --no-sandbox --disable-background-networking --window-size=500,800 --dump-dom"
    )
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    assert (
        b"<title>3,true,1</title>"
        in subprocess.run(command, capture_output=True, timeout=120).stdout
    )


def test_the_dashboard(tmp_path):
    assert run("fit", "--out", tmp_path, "--model", "GibbsDPMixture", *SHORT) == 0
    logs = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [event.value for event in logs.Scalars("warmup")] == [1] * 5 + [0] * 8
    assert len(logs.Scalars("running_rhat/log_joint")) == len(logs.Scalars("running_ess/alpha")) > 3
    assert [event.step for event in logs.Images("fit")] == [4, 13]
    assert {"summary/text_summary", "custom_scalars__config__"} <= set(logs.Tags()["tensors"])
    assert logs.PluginTagToContent("hparams")
