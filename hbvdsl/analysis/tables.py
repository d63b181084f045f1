"""`table` declarations: finding the file, and making its values a function of time."""

from __future__ import annotations

import hashlib
import itertools
from pathlib import Path

import numpy as np

from hbvdsl.analysis import structure
from hbvdsl.analysis.scope import Scope
from hbvdsl.data.tables import locate, read_table
from hbvdsl.diagnostics import HbvError, error
from hbvdsl.ir import build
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


def _read(scope: Scope, node: Node) -> Expr:
    _, listed, file, *option_nodes = node.parts
    words = listed.parts if listed else ()
    axes = structure.declared_axes(scope, [word for word in words if word.text != "time"])
    options = {option.kind.partition("_")[2]: option for option in option_nodes}
    for name in options.keys() - {"column", "linear", "elsewhere", "extended", "per", "counts"}:
        raise error("E0101", "this option cannot be used yet", options[name].span)
    linear = [option.parts[0] for option in option_nodes if option.kind == "table_linear"]
    for word in linear:
        if not any(word.text == each.text for each in words):
            raise error("E0302", f"the table is not by `{word.text}`", word.span)
    elsewhere = None
    if "elsewhere" in options:
        elsewhere = float("".join(word.text for word in options["elsewhere"].parts[0].parts if word))
    if node not in scope.files.read:
        scope.files.read[node] = read_table(
            data_file(scope, file),
            axes=axes,
            over_time=any(word.text == "time" for word in words),
            column=options["column"].name if "column" in options else None,
            linear=frozenset(word.text for word in linear),
            elsewhere=elsewhere,
            extended="extended" in options,
            counts="counts" in options,
            clock=scope.clock,
            span=file.span,
        )
    grid = scope.files.read[node]
    scope.report(*grid.warnings)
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
    if grid.times is None:
        return build.const(values, axes)
    before = values[:1]
    if elsewhere is not None and "extended" not in options:
        scale = structure.length_of(options["per"].parts[0], scope.clock.unit) if "per" in options else 1
        before = np.full_like(before, elsewhere / scale)
    level = build.lookup(build.TIME, grid.times, np.concatenate([before, values]), axes)
    if all(word.text != "time" for word in linear):
        return level
    flat = np.zeros_like(before)
    slopes = (np.diff(values, axis=0).T / np.diff(grid.times)).T
    slope = build.lookup(build.TIME, grid.times, np.concatenate([flat, slopes, flat]), axes)
    knot = build.lookup(build.TIME, grid.times, [grid.times[0], *grid.times])
    return build.add(level, build.mul(slope, build.sub(build.TIME, knot)))
