"""Checks a method's options, and fills in their defaults."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any, cast

from hbvdsl.diagnostics import HbvError, error, suggest
from hbvdsl.inference.methods import DEFAULT_METHOD, METHODS, OPTIONS, Option

DEFAULTS = {name: method.defaults for name, method in METHODS.items()}
_SEED = Option(int, "", (0, 2**32 - 1))


def flag(name: str) -> str:
    return f"`--{name.replace('_', '-')}`"


def _refusal(message: str, hint: str = "") -> HbvError:
    return error("E0804", message, hint=hint)


def stated(given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in given.items() if value is not None and value is not False}


def method_for(given: Mapping[str, Any], *, has_likelihood: bool) -> str:
    """The method that was named, unless that is `auto` and there is only a distance to fit."""
    given = stated(given)
    method, objective = given.get("method", DEFAULT_METHOD), given.get("objective")
    if method != DEFAULT_METHOD or objective == "likelihood" or (has_likelihood and objective is None):
        return method
    # ABC has no use for these options, so those who give them mean least squares.
    return "laplace" if objective and given.keys() & {"starts", "draws"} else "smc-abc"


def settle(given: Mapping[str, Any]) -> dict[str, Any]:
    """The method, the seed and each of the method's options. None stands for the default."""
    given = stated(given)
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
        either = " and ".join(f"`{name}`" for name, each in METHODS.items() if len(each.objectives) > 1)
        raise _refusal(
            f"the method `{method}` works only on the {DEFAULTS[method]['objective']}",
            f"{either} work on either",
        )
    if sum(name in given for name in ("keep", "tolerance", "kmeans")) > 1:
        raise _refusal("choose one of `--keep`, `--tolerance` and `--kmeans`")
    for name, times in (("keep", 1), ("particles", 3)):
        if times * (settings.get(name) or 0) > settings.get("simulations", math.inf):
            raise _refusal(
                f"{flag(name)} of {settings[name]:,} needs {times * settings[name]:,} simulations or more",
                "raise `--simulations`",
            )
    return settings


def _checked(name: str, value: Any) -> Any:
    option = OPTIONS.get(name, _SEED)
    if option.choices:
        if value not in option.choices:
            choices = " or ".join(f"`{each}`" for each in option.choices)
            raise _refusal(f"there is no {name} `{value}`", f"choose {choices}")
        return value
    if option.kind is bool:
        return bool(value)
    number = float(value) if isinstance(value, numbers.Real) and abs(cast(float, value)) < 1e300 else math.nan
    if option.limits is None:
        if not number >= 0:
            raise _refusal(f"{flag(name)} must be a number, 0 or more, not {value}")
        return number
    low, high = option.limits
    if option.kind is int:
        if not (low <= number <= high and number % 1 == 0):
            raise _refusal(f"{flag(name)} must be a whole number from {low:,} to {high:,}, not {value}")
        return int(number)
    if not low < number < high:
        raise _refusal(f"{flag(name)} must lie between {low} and {high}, not {value}")
    return number
