"""`table` declarations: finding the file, and making its values a function of time."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
from pathlib import Path

import numpy as np
from jaxtyping import Float

from hbvdsl.analysis import life_tables, percentages, sources, structure
from hbvdsl.analysis.scope import TOP, Scope
from hbvdsl.data.contacts import Contacts, Population
from hbvdsl.data.tables import locate, read_table
from hbvdsl.diagnostics import HbvError, error
from hbvdsl.ir import build
from hbvdsl.ir.axes import Axes, Axis
from hbvdsl.ir.expr import Expr
from hbvdsl.syntax.tree import Node, Word


def data_file(scope: Scope, name: Word) -> Path:
    """Looks in the folder given with `--data`, or else in the data folders of the spec that names it."""
    spec = Path(name.span.file)
    if "\0" in name.text or len(name.text) > 250:
        raise error("E0105", "this is not a file's name", name.span)
    folders = [spec.parent / "data" / spec.stem, spec.parent / "data", spec.parent]
    extended = list(itertools.takewhile(name.span.file.__ne__, scope.declarations.spec_files))
    folders += [Path(file).parent / "data" / Path(file).stem for file in reversed(extended)]
    if scope.files.folder:
        # A variant's own tables stay with it. The base model's never fall back, so data sets never mix.
        is_base = name.span.file == next(iter(scope.declarations.spec_files))
        folders = [scope.files.folder, *([] if is_base else folders)]
    failure = None
    for folder in folders:
        try:
            path = locate(folder / name.text, name.span)
        except HbvError as missing:
            failure = (
                missing if not failure or (folder == spec.parent and not scope.files.folder) else failure
            )
            continue
        if str(path) not in scope.files.hashes and path.is_file():
            try:
                with path.open("rb") as file:
                    scope.files.hashes[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()
            except OSError:
                pass  # The reader says why.
        return path
    assert failure is not None
    raise failure


def read(scope: Scope, node: Node) -> Expr:
    return scope.once(("table", node.name), node.name_word, lambda: _read(scope, node))


def _contacts(scope: Scope, options: dict[str, Node], axes: Axes, elsewhere: float | None) -> Contacts | None:
    if "contacts" not in options:
        for name in sorted(options.keys() & {"weighted", "reciprocal"}):
            raise error("E0437", f"`{name}` is for a contact matrix", options[name].span, "add `contacts`")
        return None
    binned = [axis for axis in axes if axis.edges]
    if "counts" in options or "pairwise" in options or elsewhere:
        message = "`contacts` cannot go with `counts`, `pairwise`, or any `elsewhere` but 0"
        raise error("E0437", message, options["contacts"].span)
    pairs = [axis for axis in axes if axis.name != axis.base_name]
    if not binned and pairs and not options.keys() & {"weighted", "reciprocal"}:
        return None  # Categories are never moved.
    if len(binned) != 2 or binned[0].base_name != binned[1].base_name:
        hint = "declare it `by age, age`, with an axis that has bins"
        raise error("E0437", "`contacts` is for a matrix by age", options["contacts"].span, hint)
    ages = binned[0]
    if len(pairs) > 1 and "reciprocal" in options:
        raise error(
            "E0437", "`reciprocal` is for a matrix whose only pair of axes is age", options["reciprocal"].span
        )
    return Contacts(
        _population(scope, options["weighted"].parts[0], ages, axes) if "weighted" in options else None,
        reciprocal="reciprocal" in options,
        open_ended=(ages.parent or ages).name in sources.open_ended_axes(scope),
    )


def _population(scope: Scope, name: Word, ages: Axis, axes: Axes) -> Population:
    """Summed over any axis that the matrix lacks."""
    value = scope.value_of(Node("name", (name,), name.span), TOP)
    own = [axis for axis in value.axes if axis.edges and (axis.parent or axis) == (ages.parent or ages)]
    if value.op != "const" or len(own) != 1:
        hint = "use a table of `counts`, and choose one year of it with `where`"
        raise error(
            "E0437", f"`{name.text}` is not a fixed number of people by `{ages.name}`", name.span, hint
        )
    kept = [*(axis for axis in value.axes if axis in axes and not axis.edges), own[0]]
    order = [value.axes.index(axis) for axis in (*kept, *(axis for axis in value.axes if axis not in kept))]
    people = np.transpose(value.value, order).reshape(*(axis.size for axis in kept), -1).sum(axis=-1)
    if not (np.isfinite(people).all() and people.min() >= 0 and people.sum(axis=-1).min() > 0):
        raise error("E0437", f"`{name.text}` has no people, or a negative number of them", name.span)
    return Population(tuple(kept[:-1]), own[0], people)


def _read(scope: Scope, node: Node) -> Expr:
    _, listed, file, *option_nodes = node.parts
    words = listed.parts if listed else ()
    for word in (word for word in words if word.text == "age" and scope.kind_of("age") is None):
        hint = "declare an axis of ages, or the current age, as in `let age = 60 years + time`"
        raise error("E0204", "unknown name `age`", word.span, hint)
    age = next((word for word in words if life_tables.is_an_age(scope, word)), None)
    axes = structure.declared_axes(scope, [word for word in words if word.text != "time" and word is not age])
    axes += (life_tables.MONTHS_OF_AGE,) if age else ()
    options = {option.kind.partition("_")[2]: option for option in option_nodes}
    linear = [option.parts[0] for option in option_nodes if option.kind == "table_linear"]
    for word in linear:
        if not any(word.text == each.text for each in words):
            raise error("E0302", f"the table is not by `{word.text}`", word.span)
    elsewhere = None
    if "elsewhere" in options:
        elsewhere = sources.signed_number(options["elsewhere"].parts[0])
    if age and options.keys() & {"counts", "contacts"}:
        raise error("E0233", "people and contacts by age need an axis of ages", age.span)
    if age and elsewhere is None and "extended" not in options:
        elsewhere = life_tables.UNLISTED
    columns = [option for option in option_nodes if option.kind == "source_column"]
    if len({option.name for option in columns}) > 1:
        hint = "give each a table of its own, or read them as labels, as in `column PopMale as male`"
        raise error("E0437", "a table has one column of values", columns[1].span, hint)
    step = float(options["step"].name) if "step" in options else None
    if step is not None and not (0 < step < 1e9 and any(axis.edges for axis in axes)):
        raise error("E0437", "`step` is the width of a matrix's age groups", options["step"].span)
    contacts = _contacts(scope, options, axes, elsewhere)
    # A scenario may change the population that weights a matrix.
    reading = (node, contacts.population.people.tobytes() if contacts and contacts.population else None)
    if reading not in scope.files.read:
        read_as = functools.partial(
            read_table,
            data_file(scope, file),
            axes=axes,
            over_time=any(word.text == "time" for word in words),
            column=options["column"].name if "column" in options else None,
            linear=frozenset(word.text for word in linear),
            elsewhere=elsewhere,
            extended="extended" in options,
            clock=scope.clock,
            span=file.span,
            source=sources.read_source(scope, option_nodes, axes, ["value"]),
            contacts=contacts,
            pairwise_values="pairwise" in options,
            step=step,
            is_rate="per" in options,
        )
        grid = scope.files.read[reading] = read_as(counts="counts" in options)
        if not options.keys() & {"counts", "per"} and _is_a_start(scope, node) and np.nanmax(grid.values) > 1:
            with contextlib.suppress(HbvError):
                _check_people(
                    scope, node, float(np.nansum(grid.values)), float(np.nansum(read_as(counts=True).values))
                )
    grid = scope.files.read[reading]
    scope.report(*grid.warnings)
    if not (contacts or "counts" in options):
        largest = float(np.nanmax(grid.values))
        percentages.check_table(scope, node, largest, grid.speaks_of_percentages, grid.in_percent)
    values = grid.values / (
        structure.length_of(options["per"].parts[0], scope.clock.unit) if "per" in options else 1
    )
    for position, axis in enumerate(axes, start=values.ndim - len(axes)):
        if axis.name == "compartment":
            empty = np.isnan(np.moveaxis(values, position, 0).reshape(axis.size, -1)).all(1)
            scope.resolved["missing", node.name] = [
                n for n, gone in zip(axis.labels, empty, strict=True) if gone
            ]
            values = np.nan_to_num(values)
    before = None
    if elsewhere is not None and "extended" not in options:
        scale = structure.length_of(options["per"].parts[0], scope.clock.unit) if "per" in options else 1
        before = np.nan if elsewhere == life_tables.UNLISTED else elsewhere / scale
    is_linear = {word.text for word in linear}.__contains__
    in_time = functools.partial(_in_time, grid.times, before, is_linear("time"))
    if age:
        return life_tables.read(scope, age, values, axes, in_time, linear=is_linear("age"))
    return in_time(values, axes)


def _is_a_start(scope: Scope, table: Node) -> bool:
    """Whether it is the only table in some `init`, and so is likely to hold people."""
    bodies = (
        node.parts[1] for _, node in scope.declarations.unnamed if node.kind == "init" and not node.parts[2]
    )
    named = ({each.name for each in body.descendants() if each.kind == "name"} for body in bodies)
    return any({name for name in names if scope.kind_of(name) == "table"} == {table.name} for names in named)


def _check_people(scope: Scope, table: Node, averaged: float, counted: float) -> None:
    if abs(averaged - counted) > 0.01 * counted:
        message = (
            f"averaged over each bin, `{table.name}` sums to {averaged:,.0f}, but as people to {counted:,.0f}"
        )
        scope.warn(
            "W0560", message, table.name_word.span, "if its values are numbers of people, add `counts`"
        )


def _in_time(
    times: Float[np.ndarray, " time"] | None,
    earlier: float | None,
    linear: bool,
    values: Float[np.ndarray, "..."],
    axes: Axes,
) -> Expr:
    """`earlier` is the value before the first time, if that is not the first value."""
    if times is None:
        return build.const(values, axes)
    before = values[:1] if earlier is None else np.full_like(values[:1], earlier)
    level = build.lookup(build.TIME, times, np.concatenate([before, values]), axes)
    if not linear:
        return level
    flat = np.zeros_like(before)
    slopes = (np.diff(values, axis=0).T / np.diff(times)).T
    slope = build.lookup(build.TIME, times, np.concatenate([flat, slopes, flat]), axes)
    knot = build.lookup(build.TIME, times, [times[0], *times])
    return build.add(level, build.mul(slope, build.sub(build.TIME, knot)))
