"""Decides whether a fit starts afresh, goes on from its checkpoint, or must leave its folder alone."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hbvdsl.data.writing import check_writable
from hbvdsl.diagnostics import Span, error
from hbvdsl.execution.checkpoints import Checkpoint
from hbvdsl.inference.result import Fit
from hbvdsl.inference.settings import flag, settle
from hbvdsl.inference.storage.folder import CHECKPOINT, RESULTS, load_fit
from hbvdsl.model.compiled import Model

_CHANGES = {
    "spec_hashes": "the spec has",
    "data_hashes": "the data have",
    "fixed": "the values given by `--set` have",
    "scenario": "the scenario has",
    "engine": "the engine has",
    "solver": "the solver's settings have",
    "values_hash": "the starting values have",
}


def inputs_of(model: Model, guesses: np.ndarray) -> dict[str, Any]:
    """All that a fit's result depends on, but for its settings. Files go by name, so a project can move."""

    def by_name(hashes: Mapping[str, str]) -> dict[str, str]:
        named: dict[str, str] = {}
        for path, digest in hashes.items():
            name = Path(path).name
            named[f"{name} ({len(named) + 1})" if name in named else name] = digest
        return named

    accuracy, engine = model.accuracy, model.program.engine
    values = " ".join(f"{value:.12g}" for value in guesses.ravel())
    return {
        "spec_hashes": by_name(model.program.spec_files),
        "data_hashes": by_name(model.program.data_files),
        "fixed": dict(model.fixed),
        "scenario": model.program.scenario,
        "engine": ", ".join([engine.name, *(f"{name} {value}" for name, value in engine.options.items())]),
        "solver": {"name": accuracy.solver, "tolerance": accuracy.tolerance, "steps": accuracy.max_steps},
        "values_hash": hashlib.sha256(values.encode()).hexdigest(),
    }


def _check_unchanged(
    folder: Path,
    before: Mapping[str, Any],
    settings: Mapping[str, Any],
    inputs: Mapping[str, Any],
    given: Mapping[str, Any],
) -> None:
    hint = "put that back, or start again with `--overwrite` or another `--out`"
    for key, what in _CHANGES.items():
        if before.get(key) != inputs[key]:
            files = ""
            if key.endswith("_hashes"):
                changed = {name for name, _ in inputs[key].items() ^ dict(before.get(key) or {}).items()}
                files = f" ({', '.join(sorted(changed))})"
            raise error("E0811", f"cannot resume the fit in `{folder}`: {what} changed{files}", hint=hint)
    for name, value in given.items():
        if name in settings and value is not None and value is not False and value != settings[name]:
            was = "not given" if settings[name] is None else settings[name]
            raise error(
                "E0811", f"cannot resume the fit in `{folder}`: its {flag(name)} was {was}", hint=hint
            )


def begin(
    folder: Path | None,
    inputs: Mapping[str, Any],
    given: Mapping[str, Any],
    method: str,
    steps: list[str],
    *,
    resume: bool,
    overwrite: bool,
) -> Checkpoint | Fit:
    """The checkpoint to work from, or the fit itself if it was already finished. Nothing is written.

    `method` is the one that a new fit would use, and `steps` say why, if it is not the one that was given.
    """
    chosen, header = {**given, "method": method}, {"inputs": inputs, "steps": steps}
    given = chosen if given.get("method") else given
    if resume and (overwrite or folder is None):
        problem = "cannot go with `--overwrite`" if overwrite else "needs the folder of the fit"
        raise error("E0804", f"`--resume` {problem}")
    if folder is None:
        return Checkpoint(None, header | {"settings": settle(chosen)})
    for name in (*RESULTS, CHECKPOINT):
        check_writable(folder / name, folder=False)
    path = folder / CHECKPOINT
    if resume and path.exists():
        checkpoint = Checkpoint.read(path)
        if not all(isinstance(checkpoint.header.get(key), dict) for key in ("inputs", "settings")):
            raise error("E0811", "this checkpoint is not from a fit", Span(str(path)))
        settle(checkpoint.header["settings"])
        _check_unchanged(folder, checkpoint.header["inputs"], checkpoint.header["settings"], inputs, given)
        return checkpoint
    if resume and (folder / "summary.json").exists():
        fit = load_fit(folder)
        _check_unchanged(folder, fit.summary, fit.summary.get("settings", {}), inputs, given)
        return fit
    settings = settle(chosen)
    if not overwrite and path.exists():
        raise error(
            "E0810",
            f"`{folder}` holds a fit that has not finished",
            hint="go on with `--resume`, or start again with `--overwrite`",
        )
    if not overwrite and (taken := [name for name in RESULTS if (folder / name).exists()]):
        what = "a finished fit" if "summary.json" in taken else f"a `{taken[0]}`"
        raise error(
            "E0810", f"`{folder}` already holds {what}", hint="choose another `--out`, or add `--overwrite`"
        )
    return Checkpoint(path, header | {"settings": settings})
