"""No command removes or replaces a file that it reads."""

import os

import pandas as pd
import pytest
from cli.test_fit_command import run
from support import three


def write_data(path):
    pd.DataFrame(three(60)[0].numpy(), columns=["a", "b"]).to_csv(path, index=False)
    return path.read_bytes()


@pytest.mark.parametrize("command", ["cluster", "fit"])
def test_an_input_named_like_another_models_result_is_kept(command, tmp_path):
    before = write_data(data := tmp_path / "scores.csv")
    assert run(command, data, "--out", tmp_path, "--overwrite") == 0
    assert data.read_bytes() == before


@pytest.mark.parametrize("link", [os.rename, os.symlink, os.link])
@pytest.mark.parametrize("name", ["labels.csv", "clusters.csv"])
def test_an_input_that_would_be_replaced_is_refused(name, link, tmp_path, capsys):
    before = write_data(data := tmp_path / "data.csv")
    (out := tmp_path / "out").mkdir()
    link(data, out / name)
    data = data if data.exists() else out / ".." / "out" / name
    assert run("cluster", data, "--out", out, "--overwrite") == 2
    assert "would write its results over it" in capsys.readouterr().err
    assert data.read_bytes() == before and [path.name for path in out.iterdir()] == [name]


def test_validation_rows_predicted_rows_and_options_are_kept(tmp_path):
    write_data(data := tmp_path / "data.csv")
    out, again = tmp_path / "out", ("--out", tmp_path / "out", "--overwrite")
    assert run("fit", data, "--out", out) == 0
    options = (out / "config.yaml").read_bytes()
    assert run("fit", "--config", out / "config.yaml", *again) == 0
    assert run("fit", "--config", out / "config.yaml", "--seed", 1, *again) == 2
    before = write_data(rows := out / "labels.csv")
    assert run("fit", data, "--validation", rows, *again) == 2
    assert run("predict", out / "model.pt", rows, *again) == 2
    assert rows.read_bytes() == before and (out / "config.yaml").read_bytes() == options
