import base64
import json
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import shapes
from cli.test_fit_command import SHORT, run
from families.test_discrete import survey
from support import ari
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbayes as tb
from torchbayes.cli.checkpoint import Checkpoint


def test_the_penguins(tmp_path, capsys):
    assert run("cluster", "--out", tmp_path) == 0
    assert "3 clusters" in (printed := capsys.readouterr().out) and "species: ARI 0.9" in printed
    assert len(json.loads((tmp_path / "summary.json").read_text())["columns"]) == 4
    labels, clusters = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("labels", "clusters"))
    assert clusters["size"].tolist() == labels["cluster"].value_counts().sort_index().tolist()
    assert {"confidence", "outlier_p_value"} < set(labels) and "stability" in clusters
    assert json.loads((tmp_path / "summary.json").read_text())["verdict"] == "clear"
    assert "not asked for" not in printed and "% sure" not in printed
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
    assert "&lt;b&gt;$x$" in page and "=<script>" not in page and "http" not in page
    assert ",'=<script>" in (out / "clusters.csv").read_text()
    assert run("cluster", data, "--out", out, "--overwrite", "--exclude", "lable") == 2
    assert "Did you mean 'label'" in capsys.readouterr().err


PROBE = """<script>onload = () => {
  const text = (selector) => document.querySelector(selector).textContent;
  const shownCards = () => [...document.querySelectorAll(".card")].filter((c) => c.offsetHeight);
  const map = document.getElementById("map"), found = { cards: shownCards().length };
  map.dispatchEvent(new MouseEvent("mousemove", { clientX: 100, clientY: 100 }));
  found.hovered = text("#hovered");
  map.dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowRight" }));
  found.stepped = text("#hovered");
  document.querySelectorAll("#pick button")[1].click();
  found.picked = text("#picked");
  document.querySelectorAll("#levels button")[1].click();
  found.otherCards = shownCards().length;
  found.fits = document.documentElement.scrollWidth <= innerWidth;
  found.scripts = document.scripts.length;
  document.title = btoa(encodeURIComponent(JSON.stringify(found)));
}</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_report_in_a_browser(mixed, tmp_path):
    assert run("cluster", mixed[0], "--out", tmp_path / "out") == 0
    page = tmp_path / "probed.html"
    page.write_bytes((tmp_path / "out/report.html").read_bytes() + PROBE.encode())
    flags = "--headless --no-sandbox --disable-background-networking --window-size=500,800"
    profile = f"--user-data-dir={tmp_path / 'profile'}"
    command = ["chromium", *flags.split(), "--dump-dom", profile, page.as_uri()]
    shown = subprocess.run(command, capture_output=True, timeout=120, text=True).stdout
    title = re.search("<title>(.*)</title>", shown)[1]
    found = json.loads(unquote(base64.b64decode(title).decode()))
    model = tb.load(tmp_path / "out/model.pt")
    assert (found["cards"], found["otherCards"]) == (model.n_clusters, model.alternatives[0])
    assert found["hovered"].startswith("Row ") and found["stepped"] != found["hovered"]
    assert (found["picked"], found["fits"], found["scripts"]) == ("cluster 1", True, 3)


def segments(path, sizes, seed):
    """A table of customers, of whom every fourth in the first two segments is named."""
    rng, truth = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    frame = pd.DataFrame(50 + 9 * np.eye(4)[truth] + rng.normal(size=(len(truth), 4)))
    names = np.array(["loyal", "lapsed", "", ""])[truth]
    frame.add_prefix("v").assign(kind=np.where(np.arange(len(truth)) % 4, "", names)).to_csv(
        path, index=False
    )
    return path


def test_named_classes_a_range_and_next_month(tmp_path, capsys):
    first = segments(tmp_path / "first.csv", [100, 150, 120], 0)
    flags = "--labels", "kind", "--clusters", "2-6", "--min-size", "5%"
    assert run("cluster", first, "--out", tmp_path / "a", *flags) == 0
    assert "loyal" in capsys.readouterr().out
    before = pd.read_csv(tmp_path / "a/labels.csv")
    assert set(before["cluster"][:100]) == {"loyal"}
    assert "CASE" in (tmp_path / "a/rules.sql").read_text()
    second = segments(tmp_path / "second.csv", [100, 150, 120, 300], 1)
    assert run("cluster", second, "--out", tmp_path / "b", "--previous", tmp_path / "a") == 0
    assert "cluster 3 is new" in capsys.readouterr().out.lower()
    assert pd.read_csv(tmp_path / "b/labels.csv")["cluster"][:370].equals(before["cluster"])
    assert run("predict", tmp_path / "a/model.pt", second, "--out", tmp_path / "p") == 0
    assert re.search("no longer describe", "".join(capsys.readouterr()))


def test_embeddings_with_an_empty_row(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 96)).repeat(50, 0) + rng.normal(size=(150, 96))
    x[7] = np.nan
    np.save(tmp_path / "vectors.npy", x)
    assert run("cluster", tmp_path / "vectors.npy", "--out", tmp_path / "out") == 0
    labels = pd.read_csv(tmp_path / "out/labels.csv")["cluster"]
    assert labels.isna().tolist() == [row == 7 for row in range(150)]
    assert labels.nunique() == 3


def test_the_dashboard(tmp_path):
    assert run("fit", "--out", tmp_path, "--model", "GibbsDPMixture", *SHORT) == 0
    logs = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [event.value for event in logs.Scalars("warmup")] == [1] * 5 + [0] * 8
    assert len(logs.Scalars("running_rhat/log_joint")) == len(logs.Scalars("running_ess/alpha")) > 3
    assert [event.step for event in logs.Images("fit")] == [4, 13]
    assert "summary/text_summary" in logs.Tags()["tensors"]
    assert len(list(Path(logs.path).glob("chains_n_clusters_chain_*"))) > 1
    assert logs.PluginTagToContent("hparams")


def test_a_split_and_a_merge_reach_every_output(tmp_path, capsys):
    rng, truth = np.random.default_rng(0), np.arange(7000) % 3
    frame = pd.DataFrame(rng.normal(size=(7000, 4)) + 9 * np.eye(4)[truth], columns=list("abcd"))
    frame.to_csv(data := tmp_path / "rows.csv", index=False)
    common = "cluster", data, "--resamples", 2, "--out"
    assert run(*common, tmp_path / "a") == 0
    assert run(*common, tmp_path / "b", "--split", "0/2", "--merge", "1+2") == 0
    before, after = (pd.read_csv(tmp_path / name / "labels.csv").cluster for name in "ab")
    assert set(after[before == 0]) == {0, 3} and set(after[before > 0]) == {1}
    sizes = pd.read_csv(tmp_path / "b/clusters.csv")["size"]
    assert sizes.tolist() == after.value_counts().sort_index().tolist()
    assert f"{sizes[2]:,} rows" in (tmp_path / "b/report.html").read_text("utf-8")
    assert tb.load(tmp_path / "b/model.pt").predict(frame).tolist() == after.tolist()

    for slip in ("--merge", "1,2"), ("--split", "two"), ("--split", "7"):
        assert run(*common, tmp_path / "b", "--overwrite", *slip) == 2
    assert "There is no cluster 7" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "b/labels.csv").cluster.equals(after)


def people(folder, vectors=False):
    """Two groups with an outlier, and two private columns: addresses, and long numbers."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120, 60 if vectors else 2)) + 9 * (np.arange(120) % 2)[:, None]
    x[7, 0] = 412.75
    frame = pd.DataFrame({"v": list(x)}) if vectors else pd.DataFrame(x, columns=["u", "v"])
    frame["email"] = [f"person{i}@example.org" for i in range(120)]
    frame["account"] = [f"K{7310000 + i}" for i in range(120)]
    frame.to_parquet(folder / "people.parquet")
    return folder / "people.parquet"


@pytest.mark.parametrize(
    ("flags", "vectors"),
    [
        (["--exclude", "email,account"], False),
        (["--exclude", "email,account"], True),
        (["--columns", "u,v"], False),
    ],
)
def test_a_column_that_was_left_out_is_in_no_output_but_the_labels(
    flags, vectors, tmp_path, capsys
):
    data = people(tmp_path, vectors)
    assert run("cluster", data, "--out", tmp_path / "a", *flags) == 0
    assert run("cluster", data, "--out", tmp_path / "b", "--previous", tmp_path / "a") == 0
    outputs = [path for path in tmp_path.glob("[ab]/**/*") if path.is_file()]
    for private in b"@example.org", b"K7310":
        assert {path.name for path in outputs if private in path.read_bytes()} == {"labels.csv"}
        assert private.decode() not in "".join(capsys.readouterr())


def test_a_report_says_which_rows_it_holds_and_can_hold_none(tmp_path):
    data = people(tmp_path)
    assert run("cluster", data, "--out", tmp_path / "a") == 0
    assert run("cluster", data, "--out", tmp_path / "b", "--no-rows") == 0
    full, bare = ((tmp_path / name / "report.html").read_text("utf-8") for name in "ab")
    assert "holds 120 of the 120 rows" in full and "@example.org" in full and "412.75" in full
    assert "no single row" in bare and "2 clusters" in bare
    assert not any(text in bare for text in ("@example.org", "412.75", "Typical rows"))
    assert '"x":[],"y":[],"rows":[]' in bare
