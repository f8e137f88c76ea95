"""Types that a source declares are kept, and any other column is judged by its values."""

import datetime
import decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

import torchbayes as tb
from torchbayes.data.prepared import prepare_any
from torchbayes.io import kinds, tables

RNG = np.random.default_rng(0)
HEIGHT = RNG.normal(170, 9, 120).round(1)


@pytest.fixture
def read(tmp_path):
    def table(write, suffix=".csv", wanted=None):
        write(path := tmp_path / f"table{suffix}")
        return kinds.mixed_table(tables.read_sheet(path, tables.Form()), wanted, {}, {})

    return table


def csv(**columns):
    return lambda path: pd.DataFrame({"height": HEIGHT, **columns}).to_csv(path, index=False)


def parquet(**columns):
    return lambda path: pq.write_table(pa.table({"height": HEIGHT, **columns}), path)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("salary", np.sort(RNG.choice(np.arange(30_000, 99_000), 120, replace=False))),
        ("income per year", RNG.integers(17_000, 90_000, 120)),
        ("sales_to_date", RNG.integers(0, 3000, 120)),
        ("Body mass index", RNG.integers(17, 45, 120)),
        ("lines_of_code", RNG.integers(1000, 9000, 120)),
        ("rating", RNG.integers(1, 6, 120)),
    ],
)
def test_measurements_are_numbers_whatever_their_names(read, name, values):
    table = read(csv(**{name: values}))
    assert table.kinds is None
    assert table.values[:, 1].tolist() == values.tolist()


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("opened", 20230100 + 100 * RNG.integers(0, 12, 120) + RNG.integers(1, 29, 120), "dates"),
        ("seen", RNG.integers(1_650_000_000, 1_700_000_000, 120), "dates"),
        ("year", RNG.integers(1970, 2020, 120), "dates"),
        ("zip", RNG.integers(10_000, 99_999, 120), "keys or postcodes"),
        ("customer_id", RNG.integers(1, 50, 120), "ids"),
    ],
)
def test_keys_and_dates_are_skipped(read, name, values, reason):
    assert read(csv(**{name: values})).skipped == {name: reason}


@pytest.mark.parametrize(
    "levels", [["APAC", "EU", "NA"], ["+", "-"], [a + b for a in "ABCDEFGHIJKLM" for b in "WXYZ"]]
)
def test_short_labels_are_levels(read, levels):
    assert read(csv(region=np.resize(levels, 120))).kinds[1] == levels


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1 - Poor", "2", "3", "4", "5 - Excellent"], [1, 2, 3, 4, 5]),
        (["Very likely", "2", "3", "4", "Not at all likely"], [5, 2, 3, 4, 1]),
        (["Agree", "Disagree", "Neutral", "Strongly agree"], [4, 2, 3, 5]),
        (["1.913 \u20ac", "813 \u20ac", "2.451 \u20ac"], [1913, 813, 2451]),
        (["1.913 \u20ac", "2 \u20ac", "2.45 \u20ac"], [1.913, 2, 2.45]),
        (["$(1,000.50)", "$2,000.25", " $ -   ", "($3.50)"], [-1000.5, 2000.25, 0, -3.5]),
    ],
)
def test_scales_and_amounts(read, cells, values):
    table = read(csv(answer=np.resize(cells, 120)))
    assert table.kinds is None
    assert table.values[: len(values), 1].tolist() == values


def test_a_row_of_units_with_dashes(read):
    rows = "".join(f"{i + 0.5},{i % 7 - 0.5},{900.25 + 7 * i}\n" for i in range(30))
    assert read(lambda path: path.write_text(f"a,b,c\n-,-,$\n{rows}")).values.shape == (30, 3)


@pytest.mark.parametrize("dash", "-\u2013")
def test_a_row_of_dashes_alone_is_no_data(read, dash):
    rows = "".join(f"{10.5 + i},{1.25 + i % 7},{'FM'[i % 2]}\n" for i in range(40))
    text = f"bill,tip,sex\n{dash},{dash},\n{rows}"
    assert len(read(lambda path: path.write_text(text, encoding="utf-8")).values) == 40


def test_free_text_is_no_category_and_the_message_shows_the_way(read):
    notes = [f"the parcel came {i} days too late" for i in range(120)]
    with pytest.raises(ValueError, match="SentenceTransformer"):
        read(csv(note=notes), wanted=["note"])
    with pytest.raises(ValueError, match="SentenceTransformer"):
        read(lambda path: pd.DataFrame({"note": notes}).to_csv(path, index=False))


def test_parquet_keeps_its_types(read):
    ids = [1234567890123456789 + 3 * i for i in range(120)]
    declared = (
        pa.array([100 + 7 * (i % 12) for i in range(120)]).cast(pa.string()).dictionary_encode()
    )
    prices = [decimal.Decimal(f"{value / 7:.2f}") for value in HEIGHT]
    table = read(
        parquet(id=ids, region=["NA", "None", "eu"] * 40, shop=declared, price=prices), ".parquet"
    )
    assert [table.everything[1].text(row) for row in range(120)] == list(map(str, ids))
    assert table.kinds[1] == ["eu", "NA", "None"]
    assert len(table.kinds[2]) == 12
    assert table.values[:, 3].tolist() == list(map(float, prices))


def test_lists_of_doubles_keep_their_digits(read):
    rows = 1.7e9 + HEIGHT.reshape(40, 3)
    lists = pd.array(rows.tolist(), pd.ArrowDtype(pa.list_(pa.float64())))
    assert (read(pd.DataFrame({"e": lists}).to_parquet, ".parquet").values == rows).all()


@pytest.mark.parametrize("row", ["{},{}", "{}\t{}", "{} {}", "{}, '{}' % a note", "{},{}, {{2}}"])
def test_arff(read, row):
    levels = ["+", "-", "a", "A", "NA"]
    head = "@relation r\n@attribute h real\n@attribute c {+,-,a,A,NA}\n@data\n1.5,?\n"
    rows = "\n".join(map(row.format, HEIGHT, levels * 24))
    table = read(lambda path: path.write_text(head + rows), ".arff")
    assert table.names == ["h", "c"]
    assert np.isnan(table.values[0, 1])
    assert [table.kinds[1][int(code)] for code in table.values[1:6, 1]] == levels


def test_merged_cells_fill_their_range(read):
    book = openpyxl.Workbook()
    for row in [["height", "group"], *([value, "xyz"[i // 40]] for i, value in enumerate(HEIGHT))]:
        book.active.append(row)
    for start in 2, 42, 82:
        book.active.merge_cells(f"B{start}:B{start + 39}")
    assert read(book.save, ".xlsx").values[:, 1].tolist() == np.repeat([0, 1, 2], 40).tolist()


@pytest.mark.parametrize(
    "cells",
    [[decimal.Decimal("1.5"), decimal.Decimal(2), None], [1, 2, None], [1.5, 2.5, pd.NA]],
)
def test_number_objects_in_a_frame_are_numbers(cells):
    data = prepare_any(pd.DataFrame({"a": HEIGHT, "b": pd.Series(cells * 40, dtype=object)}), None)
    assert data.kinds is None
    assert data.rows.missing


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_every_kind_of_frame_is_read_alike(frame):
    columns = {"a": HEIGHT, "b": ["p", "q"] * 60, "c": HEIGHT[::-1] + 50}
    model = tb.SVDPMixture(seed=0).fit(frame(columns))
    expected = model.log_prob(pd.DataFrame(columns))
    assert torch.equal(model.log_prob(frame(dict(reversed(columns.items())))), expected)
    with pytest.raises(ValueError, match="'day'"):
        model.fit(
            frame({**columns, "day": [datetime.date(2020, 1, 1 + i % 28) for i in range(120)]})
        )


@pytest.mark.parametrize("names", [[0, 1], [1, 0], [2019, 2020]])
def test_integer_names_are_matched(names):
    frame = pd.DataFrame(np.c_[HEIGHT, HEIGHT[::-1] + 50], columns=names)
    model = tb.Gaussian().fit(frame)
    assert torch.equal(model.log_prob(frame[names[::-1]]), model.log_prob(frame))
