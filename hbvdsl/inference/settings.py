"""Checks a method's options, and fills in their defaults."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any, cast

from hbvdsl.diagnostics import HbvError, error, suggest
from hbvdsl.inference.methods import DEFAULT_METHOD, METHODS

DEFAULTS = {name: method.defaults for name, method in METHODS.items()}
_WHOLE_NUMBERS = {
    "seed": (0, 2**32 - 1),
    "starts": (1, 200),
    "draws": (4, 100_000),
    "chains": (1, 256),
    "warmup": (0, 100_000),
    "particles": (10, 100_000),
    "simulations": (10, 2**40),
    "keep": (1, 1_000_000),
}
OPTIONS = sorted({name for each in DEFAULTS.values() for name in each})


def flag(name: str) -> str:
    return f"`--{name.replace('_', '-')}`"


def _refusal(message: str, hint: str = "") -> HbvError:
    return error("E0804", message, hint=hint)


def settle(given: Mapping[str, Any]) -> dict[str, Any]:
    """The method, the seed and each of the method's options. None stands for the default."""
    given = {name: value for name, value in given.items() if value is not None and value is not False}
    method = given.pop("method", DEFAULT_METHOD)
    if method not in DEFAULTS:
        raise _refusal(f"there is no method `{method}`", suggest(str(method), DEFAULTS))
    settings = {"method": method, "seed": 0, **DEFAULTS[method]}
    for name, value in given.items():
        if name not in settings:
            users = " or ".join(f"`{each}`" for each, options in DEFAULTS.items() if name in options)
            hint = f"it belongs to {users}" if users else suggest(name, OPTIONS)
            raise _refusal(f"the method `{method}` has no option {flag(name)}", hint)
        settings[name] = _checked(name, value)
    if settings["objective"] not in METHODS[method].objectives:
        raise _refusal(
            f"the method `{method}` works only on the {DEFAULTS[method]['objective']}",
            "`map` and `laplace` work on either",
        )
    if sum(name in given for name in ("keep", "tolerance", "kmeans")) > 1:
        raise _refusal("choose one of `--keep`, `--tolerance` and `--kmeans`")
    for name, times in (("keep", 1), ("particles", 3)):
        if times * (settings.get(name) or 0) > settings.get("simulations", 0):
            raise _refusal(
                f"{flag(name)} of {settings[name]:,} needs {times * settings[name]:,} simulations or more",
                "raise `--simulations`",
            )
    return settings


def _checked(name: str, value: Any) -> Any:
    if name == "objective":
        if value not in ("likelihood", "distance"):
            raise _refusal(f"there is no objective `{value}`", "choose `likelihood` or `distance`")
        return value
    if name == "kmeans":
        return bool(value)
    number = float(value) if isinstance(value, numbers.Real) and abs(cast(float, value)) < 1e300 else math.nan
    if name in _WHOLE_NUMBERS:
        low, high = _WHOLE_NUMBERS[name]
        if not (low <= number <= high and number % 1 == 0):
            raise _refusal(f"{flag(name)} must be a whole number from {low:,} to {high:,}, not {value}")
        return int(number)
    if name == "target_accept" and not 0 < number < 1:
        raise _refusal(f"{flag(name)} must lie between 0 and 1, not {value}")
    if not number >= 0:
        raise _refusal(f"{flag(name)} must be a number, 0 or more, not {value}")
    return number
