import json

import numpy as np
import pandas as pd
import pytest
import torch
from support import ROOT, ari, close, same_state, three
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbayes as tb
from torchbayes.cli import main
from torchbayes.io.tables import PENGUINS

SHORT = "--model.warmup", 5, "--model.draws", 8


def run(*words):
    return main([str(word) for word in words])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_penguins(tmp_path, capsys):
    assert run("fit", "--out", tmp_path, "--validation", PENGUINS) == 0
    printed = capsys.readouterr().out
    assert "3 clusters" in printed and "Skipping year" in printed
    names = "labels.csv summary.json model.pt config.yaml fit.png tensorboard .torchbayes.sha256"
    assert {path.name for path in tmp_path.iterdir()} == set(names.split())
    labels, frame = pd.read_csv(tmp_path / "labels.csv"), pd.read_csv(PENGUINS)
    known = frame.body_mass_g.notna()
    assert labels.cluster.notna().equals(known) and (~known).sum() == 2
    assert ari(pd.factorize(frame.species[known])[0], labels.cluster[known].tolist()) >= 0.9
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["n_rows"], summary["n_clusters"], len(summary["columns"])) == (344, 3, 4)
    assert "val_log_prob" in EventAccumulator(str(tmp_path / "tensorboard")).Reload().scalars.Keys()

    frame.iloc[:, ::-1].to_csv(tmp_path / "new.csv", sep=";", decimal=",")
    assert run("predict", tmp_path / "model.pt", tmp_path / "new.csv", "--out", tmp_path / "p") == 0
    assert pd.read_csv(tmp_path / "p/labels.csv").equals(labels)
    assert run("fit", "--config", tmp_path / "config.yaml", "--out", tmp_path / "again") == 0
    assert pd.read_csv(tmp_path / "again/labels.csv").equals(labels)


@pytest.mark.parametrize("config", sorted(ROOT.glob("configs/*.yaml")), ids=lambda path: path.stem)
def test_every_config(config, tmp_path):
    sampler = config.stem.startswith(
        ("gibbs", "incomplete", "linkage", "noncon", "pitman", "finite")
    )
    assert run("fit", "--config", config, "--out", tmp_path, *SHORT * sampler) == 0
    model = tb.load(tmp_path / "model.pt")
    assert f"torchbayes.{type(model).__name__}\n" in config.read_text()
    assert (tmp_path / "fit.png").stat().st_size > 5000
    assert getattr(model, "alpha", None) is None or config.stem != "gibbs_dp"
    if not config.stem.startswith("linkage"):
        data = ROOT / "examples/data/two_modes.csv" if "incomplete" in config.stem else PENGUINS
        command = "predict", tmp_path / "model.pt", data, "--out", tmp_path / "new"
        if config.stem == "nonconjugate":
            assert run(*command) == 2
            command += ("--likelihood=torch.distributions.Laplace",)
        assert run(*command) == 0


def test_completed_files_keep_text_as_text(tmp_path):
    frame = pd.DataFrame(three()[0].numpy(), columns=["$\\bad{$", "=b"]).assign(note="=1+1")
    frame.iloc[::5, 0] = np.nan
    frame.to_csv(data := tmp_path / "data.csv", index=False)
    assert run("fit", data, "--out", tmp_path / "plot") == 0
    assert run("fit", data, "--model", "IncompleteNormal", *SHORT, "--out", tmp_path) == 0
    first, last = (pd.read_csv(tmp_path / f"imputed_{number}.csv") for number in (1, 5))
    assert list(first) == ["$\\bad{$", "'=b", "note"] and (first.note == "'=1+1").all()
    assert first.notna().all().all() and (first != last).sum().tolist() == [30, 0, 0]
    close(first["'=b"], frame["=b"])


def test_a_mapped_array(tmp_path):
    x, truth = three()
    np.save(data := tmp_path / "x.npy", x)
    assert run("fit", data, "--out", tmp_path, "--model.covariance", "diag", "--seed", 3) == 0
    assert ari(truth, pd.read_csv(tmp_path / "labels.csv").cluster.tolist()) == 1
    assert (tb.load(tmp_path / "model.pt").seed, tb.load(tmp_path / "model.pt").covariance) == (
        3,
        "diag",
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit absent.csv", "absent.csv"),
        ("fit --columns body_mas_g", "Did you mean 'body_mass_g'"),
        ("fit --columns species", "Line 2"),
        ("fit --model Nothing", "Nothing"),
        ("fit --model.alpha -1", "alpha must be"),
        ("fit --model.alfa 1", "alfa"),
        ("fit --model GibbsMixture", "n_components"),
        ("fit --model GeneticLinkage", "counts must"),
        ("fit --config absent.yaml", "absent.yaml"),
        ("fit --device nowhere", "--device cpu"),
        ("fit --bogus", "bogus"),
        (f"predict {PENGUINS} {PENGUINS}", "not a PyTorch file"),
        ("group", "cluster, fit, predict or compile"),
    ],
)
def test_a_mistake_is_one_line(words, message, tmp_path, capsys):
    assert run(*words.split(), "--out", tmp_path / "out") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not contents(tmp_path)


def test_an_earlier_run_is_replaced_only_when_asked_and_only_by_a_whole_one(tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("mine")
    assert run("fit", "--out", tmp_path) == 0
    before, state = contents(tmp_path), tb.load(tmp_path / "model.pt").state_dict()
    assert run("fit", "--out", tmp_path) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert run("predict", tmp_path / "model.pt", PENGUINS, "--out", tmp_path) == 2
    improper = ROOT / "examples/data/collinear.csv", "--model=IncompleteNormal", "--model.mean=0"
    assert run("fit", *improper, "--out", tmp_path, "--overwrite") == 2
    assert run("fit", "--out", tmp_path, "--resume") == 0
    assert contents(tmp_path) == before
    assert run("fit", "--model", "Gaussian", "--out", tmp_path, "--overwrite") == 0
    assert not same_state(tb.load(tmp_path / "model.pt").state_dict(), state)
    assert (tmp_path / "notes.txt").exists() and not (tmp_path / "labels.csv").exists()


def test_the_result_files_and_logs_hold_the_models_values(tmp_path):
    x = three()[0].numpy()
    pd.DataFrame(x, columns=["a", "b"]).to_csv(tmp_path / "x.csv", index=False)

    def fit(name, file, *words, data=tmp_path / "x.csv"):
        assert run("fit", data, "--out", tmp_path / name, "--model", name, *words) == 0
        return tb.load(tmp_path / name / "model.pt"), pd.read_csv(tmp_path / name / file)

    model, table = fit("StudentT", "scores.csv")
    close(table.log_density, model.log_prob(x))
    close(table.expected_precision, model.expected_precision(x))
    logs = EventAccumulator(str(tmp_path / "StudentT" / "tensorboard")).Reload()
    for tag, values in model.history.items():
        close([event.value for event in logs.Scalars(tag)], values, 1e-6)
    model, table = fit("StudentTRegression", "predictions.csv")
    close(table.prediction, model.predict(x[:, :1]))
    close(table[["low", "high"]].T, np.stack(model.predict_interval(x[:, :1])))
    model, table = fit(
        "GeneticLinkage", "draws.csv", *SHORT, data=ROOT / "examples/data/linkage.csv"
    )
    close(table.theta_0, model.trace["theta"].flatten(0, 1)[:, 0])


def test_after_compile_no_fit_compiles_a_kernel(capsys):
    from numba.core import event

    assert run("compile") == 0 and "compiled and cached" in capsys.readouterr().out
    x = torch.randn(30_000, 5) + 6 * torch.randint(3, (30_000, 1))
    with event.install_recorder("numba:compile") as compilations:
        for rows in x, x.double():
            tb.SVDPMixture(seed=0).fit(rows)
            tb.Clustering(resamples=0).fit(rows[:3000, :2])
            fit = tb.nn.fit_mixture(rows.clone().requires_grad_(), 8, steps=2)
            fit.log_prob(rows).sum().backward()
    assert not compilations.buffer
