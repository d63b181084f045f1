"""The options of `table` and `observe` that say which rows and columns of a file are read."""

from __future__ import annotations

import codecs
from collections.abc import Collection, Mapping, Sequence

from hbvdsl.analysis import structure
from hbvdsl.analysis.overriding import likelihood_lines, outcomes_named
from hbvdsl.analysis.scope import Scope
from hbvdsl.data import strata
from hbvdsl.data.cells import key, plain
from hbvdsl.data.counting import DAYS_IN_EACH
from hbvdsl.data.dates import MONTH_NUMBER
from hbvdsl.data.observations import COLUMNS
from hbvdsl.data.rows import Measured, Request
from hbvdsl.data.source import Source
from hbvdsl.data.time_columns import every_time_name, time_names
from hbvdsl.data.where import Comparison, Joined, Test
from hbvdsl.diagnostics import error, suggest
from hbvdsl.ir.axes import Axis
from hbvdsl.syntax.tree import Node, Word

_SIGNS = {"≤": "<=", "≥": ">=", "≠": "!="}
_MIRRORED = str.maketrans("<>", "><")
_ENDINGS = ("", "_from", "_to", "_min", "_max", "_lower", "_upper", "_start", "_end")
_ONCE = ("source_weeks", "source_seasons", "source_first", "source_sheet", "source_encoding", "observe_each")


def read_source(
    scope: Scope, options: Sequence[Node], axes: Collection[Axis], names: Collection[str]
) -> Source:
    """A column may be read `as` a time, one of the `axes`, a label, or one of these other `names`."""
    single: dict[str, Node] = {}
    for option in options:
        if single.setdefault(option.kind, option) is not option and option.kind in _ONCE:
            raise error("E0437", "this option is given twice", option.span)
    words = {kind.removeprefix("source_"): option.parts[0] for kind, option in single.items() if option.parts}
    roles = [option.parts for option in options if option.kind == "source_as"]
    for _, role in roles:
        _check_role(scope, role, axes, names)
    tests = [_test(option.parts[0]) for option in options if option.kind == "source_where"]
    if "first" in words and words["first"].text not in ("day", "month"):
        raise error("E0437", "a date starts with its `day` or its `month`", words["first"].span)
    return Source(
        roles=tuple((column.text, role.text) for column, role in roles),
        tests=tuple(part for test in tests for part in _conjuncts(test)),
        ignored=tuple(word.text for each in options if each.kind == "source_ignoring" for word in each.parts),
        percent="source_percent" in single,
        numbering=words["weeks"].name if "weeks" in words else None,
        season_start=_month(words["seasons"]) if "seasons" in words else None,
        first=words["first"].text if "first" in words else None,
        summed="source_summed" in single,
        worksheet=words["sheet"].text if "sheet" in words else None,
        encoding=_encoding(words["encoding"]) if "encoding" in words else None,
    )


def read_request(scope: Scope, node: Node, axes: Mapping[str, Axis]) -> Request:
    options = [part for part in node.parts[1:] if part.kind != "likelihood"]
    by_kind = {option.kind: option for option in options}
    listed = sorted(outcomes_named(node) - {"otherwise"})
    declared = [each.name for each in scope.declarations.of_kind("output", "compartment", "group")]
    needed = {
        each.name for line in likelihood_lines(node) for each in line.descendants() if each.kind == "name"
    }
    roles = [*COLUMNS, *sorted(needed - scope.declarations.values.keys())]
    outcomes = {*listed, *(set(declared) - {*roles, *every_time_name(scope.clock)})}
    columns, others = [], []
    for option in options:
        texts = [part.text if isinstance(part, Word) else None for part in option.parts]
        if option.kind == "observe_share":
            columns.append(Measured(option.name, texts[2], texts[1]))
        elif option.kind == "source_column" or (option.kind == "source_as" and texts[1] in outcomes):
            columns.append(Measured(option.name, texts[-1] if option.kind == "source_as" else None))
        else:
            others.append(option)
    each, cumulative, cases = (by_kind.get(f"observe_{name}") for name in ("each", "cumulative", "line_list"))
    if each and each.name not in DAYS_IN_EACH:
        raise error("E0437", f"`{each.name}` is not a period", each.span, suggest(each.name, DAYS_IN_EACH))
    if cumulative and (each or cases):
        raise error("E0437", "`cumulative` cannot go with `each` or `line list`", cumulative.span)
    if cases and (clash := by_kind.get("observe_share") or by_kind.get("source_percent")):
        raise error("E0437", "a line list has no values, only cases to count", clash.span)
    if len(columns) > 1 and cases and not all(column.outcome for column in columns):
        raise error(
            "E0437", "each column of dates needs an outcome", cases.span, "write `column NAME as OUTCOME`"
        )
    by = [structure.axis_named(scope, word).name for word in cases.parts] if cases else None
    return Request(
        source=read_source(scope, others, axes.values(), [*listed, *roles]),
        columns=tuple(dict.fromkeys(columns)),
        outcomes=tuple(declared if "otherwise" in outcomes_named(node) or not listed else listed),
        needed=frozenset(needed),
        each=each.name if each else None,
        cumulative=bool(cumulative),
        cases_by=None if by is None else tuple(dict.fromkeys(by)),
        open_ended=open_ended_axes(scope),
    )


def open_ended_axes(scope: Scope) -> frozenset[str]:
    """The names of those whose last bin holds everyone who is older."""
    return frozenset(
        node.name
        for node in scope.declarations.values.values()
        for part in node.parts
        if isinstance(part, Node) and part.kind == "axis_option" and part.name == "open"
    )


def _check_role(scope: Scope, role: Word, axes: Collection[Axis], names: Collection[str]) -> None:
    usual = [
        *names,
        *time_names(scope.clock),
        "week_ending",
        "week_commencing",
        *(axis.base_name for axis in axes),
    ]
    stems = [
        *every_time_name(scope.clock),
        *(name for axis in axes for name in strata.column_names(axis, axis.parent)),
    ]
    stems += [f"other_{name}" for name in stems]
    known = {*usual, *(stem + ending for stem in stems for ending in _ENDINGS)}
    is_label = any(strata.labels_among({0: role.text}, axis)[0] for axis in axes)
    if key(role.text) not in map(key, known) and not is_label:
        raise error("E0437", f"nothing reads a column as `{role.text}`", role.span, suggest(role.text, usual))


def _month(word: Word) -> int:
    if plain(word.text) not in MONTH_NUMBER:
        raise error(
            "E0437", f"`{word.text}` is not a month", word.span, "write its name, as in `seasons from July`"
        )
    return MONTH_NUMBER[plain(word.text)]


def _encoding(word: Word) -> str:
    try:
        "".encode(codecs.lookup(word.text).name)
    except (LookupError, ValueError):
        hint = "some usual ones are cp1250, cp1251, cp1256, mac_roman, gb18030 and shift_jis"
        raise error("E0437", f"`{word.text}` is not the name of an encoding", word.span, hint) from None
    return word.text


def _conjuncts(test: Test) -> list[Test]:
    if isinstance(test, Joined) and test.word == "and":
        return [each for part in test.parts for each in _conjuncts(part)]
    return [test]


def _test(node: Node) -> Test:
    parts = node.parts
    if node.kind == "row_compare":
        return _comparison(parts[0], parts[1].text, parts[2])
    if node.kind == "row_between":
        sign = _SIGNS.get(parts[1].text, parts[1].text).translate(_MIRRORED)
        return Joined(
            "and", (_comparison(parts[2], sign, parts[0]), _comparison(parts[2], parts[3].text, parts[4]))
        )
    if node.kind == "row_among":
        return Joined("or", tuple(_comparison(parts[0], "==", cell) for cell in parts[1:]))
    tests = tuple(map(_test, parts))
    return Joined("not" if node.kind == "row_not" else "or" if node.kind == "row_any" else "and", tests)


def _comparison(column: Word, sign: str, cell: Word | Node) -> Comparison:
    value = cell.text if isinstance(cell, Word) else signed_number(cell)
    return Comparison(column.text, _SIGNS.get(sign, sign), value, column.span)


def signed_number(node: Node) -> float:
    return float("".join(word.text for word in node.parts if word))
