"""Files with what people add for readers give the numbers of the clean one, and say so."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import close

from torchbayes.io.tables import read_table

FRAME = pd.DataFrame(
    np.random.default_rng(0).normal([1500, 0, 20], 9, (40, 3)).round(2), columns=["a", "b", "c"]
)
TEXT = FRAME.to_csv(index=False)
BODY = TEXT.partition("\n")[2]
FORMS = {
    "symbols": FRAME.assign(
        a=FRAME.a.map("${:,}".format), b=FRAME.b.map("{}%".format), c=FRAME.c.map("{} kg".format)
    ).to_csv(index=False),
    "accounts": FRAME.assign(b=[f"(€{-v})" if v < 0 else f"€{v}" for v in FRAME.b]).to_csv(
        index=False
    ),
    "total": FRAME.assign(shop="x").to_csv(index=False)
    + ",".join(FRAME.sum().round(2).astype(str))
    + ",Summe\n",
    "units": "a,b,c\nEUR,%,[kg]\n" + BODY,
    "years": "2019,2020,2021\n" + BODY,
    "fence": f"Here it is:\n```csv\n{TEXT}```\nAnything else?",
    "footnote": TEXT + "\nSource: our own survey\n",
    "pages": TEXT.replace(BODY.split()[9], "a,b,c\n" + BODY.split()[9]),
}


@pytest.mark.parametrize("form", FORMS)
def test_what_is_dropped_or_converted_is_said(form, tmp_path):
    (path := tmp_path / "t.csv").write_text(FORMS[form], encoding="utf-8")
    close((table := read_table(path)).values, FRAME, 0)
    assert table.notes and (table.names == list(FRAME) or form == "years")


def test_other_files(tmp_path, monkeypatch):
    for suffix, module in {"gz": gzip, "bz2": bz2, "xz": lzma}.items():
        (tmp_path / f"t.csv.{suffix}").write_bytes(module.compress(TEXT.encode()))
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("data/t.csv", TEXT)
        archive.writestr("README.txt", "notes")
    FRAME.to_json(tmp_path / "t.jsonl", orient="records", lines=True)
    FRAME.set_index("a").to_parquet(tmp_path / "t.parquet")
    attributes = "".join(f"@attribute '{name}' numeric\n" for name in FRAME)
    (tmp_path / "t.arff").write_text(f"% note\n@RELATION t\n{attributes}@data\n{BODY}")
    (tmp_path / "t.md").write_text(
        "".join(f"|{line.replace(',', '|')}|\n" for line in ["a,b,c", "--,--,--", *BODY.split()])
    )
    for path in tmp_path.iterdir():
        close((table := read_table(path)).values, FRAME, 0)
        assert table.names == list(FRAME)
    monkeypatch.setattr("torchbayes.io.containers.LIMIT", 100)
    with pytest.raises(ValueError, match="unpacks to over"):
        read_table(tmp_path / "t.csv.gz")


def test_errors_blank_names_and_keys(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "t.csv"
    path.write_text(",,c\n#DIV/0!" + BODY[BODY.index(",") :])
    assert (table := read_table(path)).names[2] == "c" and np.isnan(table.values).sum() == 1
    keys = dict(
        zip=rng.integers(1e4, 1e5, 40),
        k=rng.choice(60, 40, False) + 500,
        n=[f"{i * i:05}" for i in range(40)],
    )
    FRAME.assign(**keys).to_csv(path, index=False)
    assert set(read_table(path).skipped) == set(keys)


def test_a_formula_without_a_value(tmp_path):
    book = openpyxl.Workbook()
    for row in ["a", "b"], [1.5, 2.5], [3.5, "=A3*2"]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match="B3 has a formula"):
        read_table(tmp_path / "t.xlsx")


def test_a_space_in_the_last_column_is_no_separator(tmp_path):
    lines = ["region,spend,name", *(f"north,{n * n % 17}.5,Shop {n}" for n in range(30))]
    (tmp_path / "x.csv").write_text("\n".join(lines))
    table = read_table(tmp_path / "x.csv")
    assert table.names == ["spend"] and table.values[:3, 0].tolist() == [0.5, 1.5, 4.5]
