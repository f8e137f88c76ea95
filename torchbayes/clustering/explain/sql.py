"""Rules as one ``CASE`` expression, in the words of the user's own table and database."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchbayes.clustering.explain.rules import Question, Rules
from torchbayes.core import checks

DIALECTS = ("ansi", "mysql", "postgres", "duckdb", "sqlite")
#: These have no NaN apart from NULL. The others order it above every number.
WITHOUT_NAN = ("mysql", "sqlite")
#: A file's true and false may reach a database as booleans, as numbers or as text.
TRUTHS = {"true": "1", "false": "0"}


class Source(NamedTuple):
    """A column as the user's table has it.

    Attributes:
        name: its name there.
        cells: what each different cell was read as: a level's code, a number, or NaN. It is None
            for a column of numbers.
        is_converted: whether those numbers were read from text with units or other marks.
    """

    name: str
    cells: Mapping[object, float] | None = None
    is_converted: bool = False


def case_expression(
    rules: Rules,
    dialect: str,
    sources: Sequence[Source] | None = None,
    label: Callable[[int], int | str] = int,
) -> str:
    """The paths come in an order in which only their yeses need asking.

    Without ``sources``, the table is the one that the model was given. The expression gives each
    cluster's ``label``.
    """
    checks.choice("dialect", dialect, DIALECTS)
    sources = sources or _as_fitted(rules)
    paths = rules.leaves
    labels = [str(label(leaf.cluster)) for leaf in paths]
    are_numbers = all(re.fullmatch(r"0|-?[1-9]\d*", one) for one in labels)
    results = labels if are_numbers else [_literal(one, dialect) for one in labels]

    # A percent sign would be taken for a placeholder by the drivers of PostgreSQL and MySQL.
    claim = f"gives {100 * rules.agreement:.1f} percent of the fitted rows their cluster"
    lines = [f"CASE /* {claim} */"]
    asked = {question.column for leaf in paths for question, _ in leaf.path}
    if converted := [
        sources[column].name for column in sorted(asked) if sources[column].is_converted
    ]:
        names = re.sub(r"[%*\n]", " ", ", ".join(converted))
        lines.append(f"  /* if these columns hold plain numbers, unlike the file: {names} */")
    for leaf, result in zip(paths[:-1] or paths, results, strict=False):
        tests = [_test(one, sources[one.column], dialect) for one, answer in leaf.path if answer]
        lines.append(f"  WHEN {' AND '.join(tests) or '1 = 1'} THEN {result}")
    return "\n".join([*lines, f"  ELSE {results[-1]}", "END"])


def _as_fitted(rules: Rules) -> list[Source]:
    kinds = rules.kinds or ["number"] * len(rules.names)
    return [
        Source(name, {level: code for code, level in enumerate(kind)})
        if isinstance(kind, list)
        else Source(name)
        for name, kind in zip(rules.names, kinds, strict=True)
    ]


def _test(question: Question, source: Source, dialect: str) -> str:
    name = _quoted(source.name, "`" if dialect == "mysql" else '"', dialect)
    if source.cells is None:
        test = f"{name} < {question.threshold!r}"
        if question.takes_missing and dialect not in WITHOUT_NAN:
            test += f" OR {name} > 1e308"
    else:
        answers = question._replace(column=0).ask(
            np.array([*source.cells.values()], float)[:, None]
        )
        chosen = [cell for cell, answer in zip(source.cells, answers, strict=True) if answer]
        test = _is_among(name, chosen, source.cells, dialect)
    return f"({test} OR {name} IS NULL)" if question.takes_missing else test


def _is_among(name: str, chosen: list[object], cells: Mapping[object, float], dialect: str) -> str:
    present = {cell: value for cell, value in cells.items() if not np.isnan(value)}
    texts = [cell for cell in present if isinstance(cell, str)]
    if texts and all(text.lower() in TRUTHS for text in texts):
        words = {str(cell).lower() for cell in chosen}
        chosen = [*sorted(words | {TRUTHS[word] for word in words & set(TRUTHS)})]
        name = f"LOWER(CAST({name} AS {'CHAR' if dialect == 'mysql' else 'VARCHAR(20)'}))"
    elif dialect == "mysql" and any(re.search(r"[^\d.+-]", cell) for cell in texts):
        name = f"CAST(CONVERT({name} USING utf8mb4) AS BINARY)"  # or case and accents are ignored
    if not chosen:
        return "1 = 0"
    return f"{name} IN ({', '.join(_literal(cell, dialect) for cell in chosen)})"


def _literal(value: object, dialect: str) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return repr(value)
    text = str(value)
    if "%" in text and dialect == "mysql":
        return f"_utf8mb4 X'{text.encode().hex()}'"
    if dialect == "mysql":
        text = text.replace("\\", "\\\\")
    return _quoted(text, "'", dialect)


def _quoted(text: str, quote: str, dialect: str) -> str:
    """A name or a string. For PostgreSQL a percent sign is escaped, to pass its drivers."""
    quoted = quote + text.replace(quote, 2 * quote) + quote
    if "%" in text and dialect == "postgres":
        return "U&" + quoted.replace("\\", "\\\\").replace("%", "\\0025")
    return quoted
