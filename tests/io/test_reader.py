"""Tables as people save them give the numbers of a clean one, or a message."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close

from torchbayes.io.tables import PENGUINS, Form, read_table

VALUES = np.array([[1.5, 1234.25], [-2.25, 56789.5], [np.nan, 7.75], [4.5, 0.125], [6.5, 99.5]])
NAMES = ["länge", "mass"]
FRAME = pd.DataFrame(VALUES, columns=NAMES)
CLEAN = FRAME.to_csv(index=False)
EUROPEAN = FRAME.to_csv(index=False, sep=";", decimal=",")


def read(tmp_path, text, wanted=None, **form):
    path = tmp_path / "table.csv"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_table(path, wanted, Form(**form))


FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    "decimal commas": EUROPEAN,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": FRAME.to_csv(index=False, float_format="{:,}".format),
    "thousands points": EUROPEAN.replace("56789", "56.789"),
    "thousands spaces": EUROPEAN.replace("56789", "56\u00a0789"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "aligned": FRAME.to_string(index=False),
    "title": "Field notes, spring 2020\nsecond visit\n\n" + CLEAN,
    "padded title": "Field notes,\n,\n" + CLEAN,
    "blank lines": CLEAN.replace("\n", "\n\n"),
    "lines of spaces": CLEAN.replace("\n", "\n  \n"),
    "empty rows at the end": CLEAN + ",\n,\n",
    "all quoted": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "old line ends": CLEAN.replace("\n", "\r"),
    "trailing commas": CLEAN.replace("\n", ",\r\n"),
    "an index": FRAME.to_csv(),
    "quoted text": FRAME.assign(note='a, "b"\nc').to_csv(index=False),
    **{gap: FRAME.to_csv(index=False, na_rep=gap) for gap in ("NA", "#N/A", "null", "?", "-")},
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text(form, tmp_path):
    table = read(tmp_path, FORMS[form])
    assert table.names == NAMES
    close(table.values, VALUES, 0)


def test_other_formats(tmp_path):
    FRAME.to_excel(tmp_path / "t.xlsx", index=False, startrow=2)
    FRAME.assign(day=pd.Timestamp(2020, 1, 1)).to_parquet(tmp_path / "t.parquet")
    np.save(tmp_path / "t.npy", VALUES)
    np.savetxt(tmp_path / "t.txt", VALUES)
    torch.save(torch.tensor(VALUES), tmp_path / "t.pt")
    for path in list(tmp_path.iterdir()):
        close(read_table(path).values, VALUES, 0)
        path.write_bytes(path.read_bytes()[:150])
        with pytest.raises(ValueError, match=path.name):
            read_table(path, ["absent"])
    np.save(tmp_path / "t.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="pickled"):
        read_table(tmp_path / "t.npy")


def test_what_is_skipped_and_why(tmp_path):
    assert read_table(PENGUINS).skipped == {
        **dict.fromkeys(["species", "island", "sex"], "text"),
        "year": "integer codes with a few values",
    }
    text = FRAME.assign(day="2020-01-31", user_id=[7, 3, 9, 12, 40], n=range(5)).to_csv(index=False)
    assert read(tmp_path, text).skipped == {"day": "dates", "user_id": "ids", "n": "row numbers"}
    assert read(tmp_path, text, ["n", "mass"]).names == ["n", "mass"]
    with pytest.raises(ValueError, match="Did you mean 'mass'"):
        read(tmp_path, text, ["Mas"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("7.75", "7.7S"), "Line 4, column 'mass': '7.7S'"),
        (CLEAN.replace("1234.25", "oops"), "Line 2, column 'mass'"),
        (CLEAN.replace("99.5", "inf"), "Line 6, column 'mass'"),
        (CLEAN.replace("4.5,", "4.5,1,"), "Line 5 has 3 cells"),
        ("", "empty"),
        ("a,b\n", "No column holds numbers"),
        (b"\x00\x01\x02\xff" * 9, "text"),
    ],
)
def test_faults_are_located(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "flag", "value", "first"),
    [
        ("a;b\n1,234;2,500\n3,750;4,125\n", "decimal", ",", [1.234, 2.5]),
        ("a;b\n1,234;2,500\n3,750;4,125\n", "decimal", ".", [1234, 2500]),
        ("length\n1,5\n2,25\n3,75\n", "separator", "none", [1.5]),
        ("4711,1250\n" + "1.5,2.5\n" * 30, "header", 1, [1.5, 2.5]),
    ],
)
def test_an_ambiguous_form_names_its_flag(text, flag, value, first, tmp_path):
    with pytest.raises(ValueError, match=f"--{flag}"):
        read(tmp_path, text)
    close(read(tmp_path, text, **{flag: value}).values[0], first)


@settings(max_examples=150)
@given(
    st.integers(0, 1000),
    st.tuples(st.integers(4, 12), st.integers(2, 4)),
    st.sampled_from([",.", ",,", ";.", ";,", "\t.", "\t,", " .", "|."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["none", "header", "title"]),
    st.sampled_from(["NA", "nan", "N/A", "NULL"]),
)
def test_any_mix_of_forms(tmp_path, seed, shape, marks, encoding, end, quoting, top, gap):
    rng, text = np.random.default_rng(seed), io.StringIO()
    values = rng.integers(-(10**5), 10**5, shape) + 0.25
    values[rng.integers(shape[0]), rng.integers(shape[1])] = np.nan
    writer = csv.writer(text, delimiter=marks[0], lineterminator=end, quoting=quoting)
    names = [f"größe {letter}" for letter in "abcd"[: shape[1]]]
    writer.writerows({"none": [], "header": [names], "title": [["Results"], [], names]}[top])
    writer.writerows([str(v).replace(".", marks[1]).replace("nan", gap) for v in r] for r in values)
    table = read(tmp_path, text.getvalue().encode(encoding))
    close(table.values, values, 0)
    assert table.names == names or top == "none"
