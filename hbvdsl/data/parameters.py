"""Reads sets of parameter values from a table, a YAML file or a fit's folder."""

from __future__ import annotations

import difflib
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from hbvdsl.data.cells import TOTALS, key, shown
from hbvdsl.data.files import read_sheet
from hbvdsl.data.limits import MAX_YAML_BYTES
from hbvdsl.data.sheet import Row, Sheet
from hbvdsl.data.text import read_text
from hbvdsl.diagnostics import HbvWarning, Span, error, suggest

_NAME_COLUMNS = ("parameter", "name", "param")


@dataclass(frozen=True)
class ParameterSets:
    """`ignored` has the columns that name no parameter, for the caller to warn of."""

    draws: list[str]
    values: dict[str, Float[np.ndarray, " draw"]]
    ignored: list[str] = field(default_factory=list)


def read_parameters(path: Path, known: Sequence[str]) -> ParameterSets:
    if os.path.isdir(path):
        path = path / "draws.csv"
    if path.suffix.lower() in (".yaml", ".yml", ".json"):
        return _from_yaml(path, known)
    sheet = read_sheet(path, [*known, "draw", "chain", "value", *_NAME_COLUMNS])
    keys = {key(name) for name in known}
    names = sheet.find(*_NAME_COLUMNS)
    if names is not None and not keys & set(sheet.names) and (values := sheet.find("value")) is not None:
        return _from_list(sheet, names, values, known)
    draw = None if "draw" in known else sheet.find("draw")
    labelled = [
        (index, header)
        for index, header in enumerate(sheet.headers)
        if header and index != draw and (sheet.names[index] != "chain" or header in known)
    ]
    written = [sheet.names[index] if sheet.is_percent(index) else header for index, header in labelled]
    matched, ignored = _match(sheet, written, [-1] * len(written), known)
    columns = {name: sheet.numbers(labelled[index][0]) for name, index in matched.items()}
    draws = [label or str(row + 1) for row, label in enumerate(sheet.texts(draw))]
    chain = None if "chain" in known else sheet.find("chain")
    if chain is not None and len(set(draws)) < len(draws):
        draws = [f"{own}.{label}" for own, label in zip(sheet.texts(chain), draws, strict=True)]
    _check_labels(sheet, draws)
    _warn(sheet, [labelled[index][0] for index in matched.values()])
    return ParameterSets(draws, columns, ignored)


def _warn(sheet: Sheet, read: list[int]) -> None:
    sheet.warn_of_formulas(read)
    for warning in sheet.warnings:
        warnings.warn(HbvWarning(warning), stacklevel=3)


def _from_list(sheet: Sheet, names: int, values: int, known: Sequence[str]) -> ParameterSets:
    """One set, with a parameter on each row."""
    matched, ignored = _match(sheet, sheet.texts(names), range(sheet.size), known)
    sheet = sheet.subset(list(matched.values()))
    numbers = sheet.numbers(values)
    sheet.check()
    for row, unit in enumerate(sheet.texts(sheet.find("unit", "units"))):
        if re.search("%|percent|per 1[0, ]*0", unit.lower()) and "%" not in sheet.columns[values][row]:
            message = f"the unit {shown(unit)} is not read, so `{list(matched)[row]}` is {numbers[row]:g}"
            sheet.warn(
                "W0438", message, row, "give the value in the spec's own unit, such as `56%` or `0.56`"
            )
    _warn(sheet, [values])
    return ParameterSets(["1"], {name: numbers[row : row + 1] for row, name in enumerate(matched)}, ignored)


def _key(name: str) -> str:
    """Inside brackets, a point or a minus sign is part of a number."""
    declared, bracket, labels = name.partition("[")
    return key(declared) + bracket + labels.replace(" ", "").lower()


def _match(
    sheet: Sheet, written: Sequence[str], rows: Sequence[int], known: Sequence[str]
) -> tuple[dict[str, int], list[str]]:
    """The position in `written` of each parameter that it names, and the names that are left over."""
    matched: dict[str, int] = {}
    unknown = []
    alike: dict[str, list[str]] = {}
    for name in known:
        alike.setdefault(_key(name), []).append(name)
    wholes = {key(name.partition("[")[0]): name for name in reversed(known) if "[" in name}
    for index, text in enumerate(written):
        options = [text] if text in known else alike.get(_key(text), [])
        if len(options) > 1:
            message = f"{shown(text)} could be " + " or ".join(f"`{name}`" for name in options)
            sheet.fault("E0419", message, rows[index], hint="use the spec's capitals")
        elif not options and (first := wholes.get(key(text.partition("[")[0]))):
            hint = f"name each of its values as the model does, as in `{first}`"
            sheet.fault("E0419", f"there is no parameter {shown(text)}", rows[index], hint=hint)
        elif not options:
            unknown.append(index)
        elif matched.setdefault(options[0], index) != index:
            sheet.fault("E0417", f"`{options[0]}` is given twice", rows[index])
    # A name cannot be a misspelling of one that is there as well.
    unset = {key(name): name for name in known if name not in matched}
    for index in unknown:
        if near := difflib.get_close_matches(key(written[index])[:100], unset, n=1, cutoff=0.75):
            message = f"there is no parameter {shown(written[index])}"
            sheet.fault("E0419", message, rows[index], hint=f"did you mean `{unset[near[0]]}`?")
    sheet.check()
    if not matched:
        raise error(
            "E0419", "the file names none of the model's parameters", sheet.span(-1), suggest("", known)
        )
    return matched, [written[index] for index in unknown]


def _check_labels(sheet: Sheet, draws: list[str]) -> None:
    first: dict[str, int] = {}
    for row, label in enumerate(draws):
        if label.lower() in TOTALS:
            sheet.fault("E0417", "this is a row of totals, not a draw", row, hint="remove it")
        if first.setdefault(label, row) != row:
            sheet.fault("E0417", f"the draw {shown(label)} is also in row {sheet.lines[first[label]]}", row)
    sheet.check()


def _from_yaml(path: Path, known: Sequence[str]) -> ParameterSets:
    """Reads the nodes' own text, because YAML 1.1 takes `1e-3` for a word, `010` for 8 and `no` for false."""
    sets = [_scalars(path, node) for node in _yaml_sets(path)]
    draws, ignored = [], []
    values: dict[str, list[float]] = {}
    for ordinal, entries in enumerate(sets, 1):
        labels = [row.cells[1] for row in entries if row.cells[0] == "draw" and "draw" not in known]
        rows = [row for row in entries if row.cells[0] in known or row.cells[0] not in ("draw", "chain")]
        sheet = Sheet(path, Row(entries[0].line, ["name", "value"]), rows or entries, "\t")
        matched, unknown = _match(sheet, sheet.texts(0), range(sheet.size), known)
        if values and (differing := sorted(values.keys() ^ matched.keys())):
            raise error("E0419", f"some sets give `{differing[0]}`, and others do not", sheet.span(-1))
        kept = Sheet(path, Row(entries[0].line, ["name", "value"]), [rows[i] for i in matched.values()], "\t")
        for name, number in zip(matched, kept.numbers(1), strict=True):
            values.setdefault(name, []).append(number)
        kept.check()
        draws.append(labels[0] if labels else str(ordinal))
        ignored += [name for name in unknown if name not in ignored]
    _check_labels(Sheet(path, Row(1, ["draw"]), [Row(own[0].line, [""]) for own in sets], "\t"), draws)
    return ParameterSets(draws, {name: np.array(column) for name, column in values.items()}, ignored)


def _yaml_sets(path: Path) -> list[Any]:
    import yaml

    text = read_text(path, limit=MAX_YAML_BYTES).replace("\t", "    ").replace("\xa0", " ")
    try:
        root = yaml.compose(text, Loader=yaml.SafeLoader)
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError) as cause:
        mark = getattr(cause, "problem_mark", None)
        reason = getattr(cause, "problem", None) or getattr(cause, "reason", "it is nested too deeply")
        raise error(
            "E0404", f"this is not YAML: {reason}", Span(str(path), mark.line + 1 if mark else 0)
        ) from None
    if root is None or not root.value:
        raise error("E0404", "the file is empty", Span(str(path)))
    return root.value if isinstance(root, yaml.SequenceNode) else [root]


def _scalars(path: Path, node: Any) -> list[Row]:
    hint = "write a line such as `beta: 0.4` for each parameter"
    if node.id != "mapping" or not node.value:
        raise error("E0404", "expected names with values", Span(str(path), node.start_mark.line + 1), hint)
    rows = []
    for name, value in node.value:
        line = name.start_mark.line + 1
        if name.id != "scalar" or value.id != "scalar":
            raise error("E0404", "expected one name and one number", Span(str(path), line), hint)
        rows.append(Row(line, [name.value.strip(), value.value.strip()]))
    return rows
