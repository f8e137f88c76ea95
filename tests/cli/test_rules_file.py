"""Rules are run by a database on the table as the user has it, and must give the same clusters."""

import re
import sqlite3

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from tables import clusters_in, measurements, run_cluster, survey, with_classes

import torchbayes as tb


def mixed_case():
    rng = np.random.default_rng(0)
    spellings = str.lower, str.title, str.upper
    return survey(["red", "green", "blue"]).map(lambda word: spellings[rng.integers(3)](word))


def untidy_names():
    return measurements().set_axis(["unit  price", "two\nlines", 'a "b"', "100%"], axis=1)


#: Each table, its kind of file, and the command's flags.
TABLES = {
    "letter case": (mixed_case, "csv", []),
    "superscripts": (lambda: survey(["flat 30 m²", "flat 60 m²", "house 90 m²"]), "csv", []),
    "leading zeros": (lambda: survey(["07", "08", "09"]), "parquet", []),
    "apostrophes": (lambda: survey(["it's", "50% off", "a\\b"]), "parquet", []),
    "booleans": (lambda: survey([False, True, True]), "parquet", []),
    "column names": (untidy_names, "csv", []),
    "classes from 1": (lambda: with_classes(["1", "2", "3"]), "csv", ["--labels", "tier"]),
}


def evaluate(expression, frame, dialect):
    query = f"SELECT {expression} FROM source"
    if dialect == "duckdb":
        database = duckdb.connect()
        database.register("source", frame)
    else:
        database = sqlite3.connect(":memory:")
        frame.to_sql("source", database)
    return np.array([str(value) for (value,) in database.execute(query).fetchall()])


def claimed_agreement(rules):
    return float(re.search(r"([\d.]+) percent", rules)[1]) / 100


@pytest.mark.parametrize("dialect", ["sqlite", "duckdb"])
@pytest.mark.parametrize("name", TABLES)
def test_the_rules_agree_as_often_as_they_say_on_the_uncleaned_table(name, dialect, tmp_path):
    build, suffix, flags = TABLES[name]
    run = run_cluster(tmp_path, build(), "--dialect", dialect, *flags, suffix=suffix)
    rules = (run / "rules.sql").read_text("utf-8")
    agreement = np.mean(evaluate(rules, build(), dialect) == clusters_in(run))
    assert agreement > 0.9
    assert agreement == pytest.approx(claimed_agreement(rules), abs=1e-3)


def test_nan_is_missing_where_a_database_keeps_it_apart_from_null():
    cells = measurements().to_numpy(copy=True)
    cells[np.random.default_rng(1).random(cells.shape) < 0.2] = np.nan
    table = pa.table(dict(zip("abcd", cells.T, strict=True)))
    model = tb.Clustering(seed=0, resamples=0).fit(table)
    rules = model.to_sql()
    agreement = np.mean(
        evaluate(rules, table, "duckdb") == model.predict(table).numpy().astype(str)
    )
    assert agreement == pytest.approx(claimed_agreement(rules), abs=1e-3)


def test_each_dialect_quotes_names_in_its_own_way_and_none_needs_a_percent_sign():
    model = tb.Clustering(seed=0, resamples=0).fit(measurements())
    for dialect in "ansi", "postgres", "duckdb", "sqlite", "mysql":
        rules = model.to_sql(dialect=dialect)
        assert "%" not in rules
        assert ("`spend`" if dialect == "mysql" else '"spend"') in rules
    with pytest.raises(ValueError, match="mysql"):
        model.to_sql(dialect="oracle")


@pytest.mark.parametrize(
    ("dialect", "spelled"), [("postgres", r"U&'5\0025'"), ("mysql", "_utf8mb4 X'3525'")]
)
def test_a_percent_sign_in_a_level_is_spelled_so_that_drivers_let_it_pass(dialect, spelled):
    model = tb.Clustering(seed=0, resamples=0).fit(survey(["5%", "7%", "9%"]))
    rules = model.to_sql(dialect=dialect)
    assert spelled in rules and "%" not in rules
