"""A cluster has one name in every output, and a run's folder holds one run."""

import io
import json
import re

import numpy as np
import pytest
from tables import GROUP, clusters_in, measurements, run_cluster, with_classes

import torchbayes as tb
from torchbayes.cli import main


def summary_of(run):
    return json.loads((run / "summary.json").read_text())


def test_merge_takes_the_names_that_were_printed(tmp_path):
    frame = with_classes(["1", "2", "3"])
    merged = clusters_in(run_cluster(tmp_path, frame, "--labels", "tier", "--merge", "1+2"))
    assert len(set(merged[GROUP < 2])) == 1
    assert set(merged[GROUP == 2]) == {"3"}


def test_a_new_cluster_does_not_take_a_known_classs_name(tmp_path):
    run = run_cluster(tmp_path, with_classes(["cluster 1", "", ""]), "--labels", "tier")
    assert len(set(clusters_in(run))) == 3


def test_letter_case_makes_no_second_class(tmp_path):
    frame = with_classes(["Oak", "Ash", "Elm"])
    frame.loc[[5, 15], "tier"] = "oak"
    assert set(clusters_in(run_cluster(tmp_path, frame, "--labels", "tier"))) == {
        "Oak",
        "Ash",
        "Elm",
    }


def test_minus_one_means_unknown(tmp_path):
    run = run_cluster(tmp_path, with_classes([0, 1, 2], unknown=-1), "--labels", "tier")
    assert clusters_in(run).astype(int).tolist() == GROUP.tolist()


def test_changes_since_the_previous_run_survive_an_edit(tmp_path):
    previous = run_cluster(tmp_path / "first", measurements())
    grown = measurements(np.arange(240) % 4, seed=1)
    run = run_cluster(tmp_path, grown, "--previous", previous, "--merge", "0+1")
    assert any(change["kind"] == "born" for change in summary_of(run)["changes"])


def test_columns_that_differ_from_the_previous_runs_are_refused(tmp_path, capsys):
    previous = run_cluster(tmp_path / "first", measurements())
    run_cluster(tmp_path, measurements(), "--previous", previous, "--columns", "age", status=2)
    assert "--columns" in capsys.readouterr().err


@pytest.mark.parametrize("room", [0.3, 0.7, 0.9])
def test_a_full_disk_leaves_the_earlier_run_whole(room, tmp_path):
    resource = pytest.importorskip("resource")
    run = run_cluster(tmp_path, measurements())
    before = {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(
        resource.RLIMIT_FSIZE, (int(room * len(before[run / "model.pt"])), limits[1])
    )
    try:
        run_cluster(tmp_path, measurements(GROUP % 2, seed=1), "--overwrite", status=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path: path.read_bytes() for path in before} == before


def test_predict_says_that_a_column_has_no_values_any_more(tmp_path, capsys):
    run = run_cluster(tmp_path, measurements())
    measurements().assign(visits=np.nan).to_csv(new := tmp_path / "later.csv", index=False)
    capsys.readouterr()
    assert main(["predict", str(run / "model.pt"), str(new), "--out", str(tmp_path / "p")]) == 0
    lines = "".join(capsys.readouterr()).splitlines()
    assert any("visits" in line and ("no value" in line or "missing" in line) for line in lines)


def test_digits_that_parquet_declares_as_text_are_no_numbers(tmp_path):
    stores = (np.array([110, 120, 130])[GROUP] + np.arange(180) % 7).astype(str)
    run = run_cluster(tmp_path, measurements().assign(store=stores), suffix="parquet")
    assert '"store" <' not in (run / "rules.sql").read_text()
    assert levels_of(run, "store") == set(stores)


def levels_of(run, column):
    drawn = tb.load(run / "model.pt").sample(3000, seed=0, as_frame=True)
    return set(drawn[column].astype(str))


def test_a_column_of_lists_can_be_excluded(tmp_path):
    frame = measurements().assign(items=[[7] * (1 + group) for group in GROUP])
    run = run_cluster(tmp_path, frame, "--exclude", "items", suffix="parquet")
    assert summary_of(run)["columns"] == list(measurements())


def test_an_arff_attribute_may_have_a_quote_in_its_name(tmp_path):
    lines = ["@relation cats", "@attribute mass real", r"@attribute 'cat\'s age' real", "@data"]
    rows = measurements().iloc[:, :2].to_csv(header=False, index=False)
    (tmp_path / "cats.arff").write_text("\n".join([*lines, rows]))
    assert main(["cluster", str(tmp_path / "cats.arff"), "--out", str(tmp_path / "run")]) == 0
    assert summary_of(tmp_path / "run")["columns"] == ["mass", "cat's age"]


def test_a_cards_typical_rows_are_typical_in_the_column_that_it_names(tmp_path):
    frame = measurements()
    page = (run_cluster(tmp_path, frame) / "report.html").read_text("utf-8")
    shown = {int(row) - 1 for row in re.findall(r"row (\d+): ", page)}
    for group, column in enumerate(frame.columns[:3]):
        gaps = (frame[column] - frame[column][group == GROUP].mean()).abs()
        assert sum(gaps[row] < 0.5 for row in shown if GROUP[row] == group) >= 3


@pytest.mark.parametrize("errors", ["strict", "surrogateescape"])  # the C locale has the second
def test_a_name_that_the_console_cannot_show_is_escaped(errors, tmp_path, monkeypatch):
    table = tmp_path / "table.csv"
    rows = "".join(f"{row % 2 * 50 + row / 7},{row * row % 17 / 3}\n" for row in range(60))
    table.write_text(f"größe,weight\n{rows}", encoding="utf-8")
    console = io.TextIOWrapper(io.BytesIO(), "ascii", errors, write_through=True)
    monkeypatch.setattr("sys.stdout", console)
    assert main(["cluster", str(table), "--out", str(tmp_path / "run")]) == 0
    assert rb"gr\xf6\xdfe" in console.buffer.getvalue()
