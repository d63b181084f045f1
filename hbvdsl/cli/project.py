"""`hbvdsl.yaml`, which names a project's spec and holds its default options."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from hbvdsl.bundle import bundled
from hbvdsl.diagnostics import Span, error, suggest

PROJECT_FILE = Path("hbvdsl.yaml")
_MOST_BYTES = 100_000


def defaults_for(context: Any) -> dict[str, dict[str, Any]]:
    """A key at the top serves every command that has such an option. One under a command's name serves it alone."""
    command = context.invoked_subcommand
    if command in (None, "new", "explain", "lsp") or not PROJECT_FILE.is_file():
        return {}
    settings, lines = _read()
    options = {
        name: {flag.lstrip("-").lower(): each for each in sub.params for flag in each.opts}
        for name, sub in context.command.commands.items()
    }
    shared = {key: value for key, value in settings.items() if key not in options}
    for section, values in {
        None: shared,
        **{key: settings[key] for key in settings if key in options},
    }.items():
        if not isinstance(values, dict | None):
            raise error(
                "E0708", f"`{section}` must hold options", Span(str(PROJECT_FILE), lines.get(section, 0))
            )
        known = (
            options[section] if section else {*options, *(flag for each in options.values() for flag in each)}
        )
        for key in values or ():
            if _flag(key) not in known:
                raise error(
                    "E0708",
                    f"unknown option `{key}`",
                    Span(str(PROJECT_FILE), lines.get(key, 0)),
                    suggest(str(key), known),
                )
    defaults = {}
    for key, value in {**shared, **(settings.get(command) or {})}.items():
        if (option := options[command].get(_flag(key))) and value is not None:
            items = (
                [f"{k}={v}" for k, v in value.items()]
                if isinstance(value, dict)
                else value
                if isinstance(value, list)
                else [value]
            )
            defaults[option.name] = (
                [str(item) for item in items]
                if option.multiple or option.nargs == -1
                else ",".join(map(str, items))
            )
    return {command: defaults}


def _flag(key: Any) -> str:
    return str(key).replace("_", "-")


def _read() -> tuple[dict[Any, Any], dict[Any, int]]:
    import yaml

    from hbvdsl.data.text import read_text

    text = read_text(PROJECT_FILE, limit=_MOST_BYTES)
    try:
        if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(text)):
            raise error("E0708", "aliases are not supported here", Span(str(PROJECT_FILE)))
        settings = yaml.safe_load(text) or {}
        lines = {t.value: t.start_mark.line + 1 for t in yaml.scan(text) if isinstance(t, yaml.ScalarToken)}
    except (yaml.YAMLError, ValueError, RecursionError) as failure:
        mark = getattr(failure, "problem_mark", None)
        cause = getattr(failure, "problem", None) or "it cannot be read"
        raise error(
            "E0708", f"this is not valid YAML: {cause}", Span(str(PROJECT_FILE), mark.line + 1 if mark else 0)
        ) from None
    if not isinstance(settings, dict):
        raise error("E0708", "the file must hold lines such as `spec: model.hbv`", Span(str(PROJECT_FILE)))
    return settings, lines


def find_spec(given: Path | None) -> Path:
    if given:
        shipped = [path for path in bundled("specs").rglob("*.hbv") if path.stem == given.stem]
        if shipped and not given.exists():
            raise error(
                "E0708",
                f"`{given}` does not exist",
                hint=f"`hbvdsl new --help` shows how to copy the shipped `{given.stem}`",
            )
        return given
    found = sorted(Path().glob("*.hbv"))
    if len(found) != 1:
        problem = (
            f"there are {len(found)} specs in this folder" if found else "there is no spec in this folder"
        )
        raise error(
            "E0708",
            problem,
            hint="name one, or put `spec: NAME.hbv` in hbvdsl.yaml; `hbvdsl new` starts a project",
        )
    return found[0]
