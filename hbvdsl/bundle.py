"""Finds the grammar, specs and error pages, in a wheel or in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parent


def bundled(relative: str) -> Path:
    in_checkout = _PACKAGE.parent / "grammar" / "hbv.lark"
    return (_PACKAGE.parent if in_checkout.exists() else _PACKAGE / "bundled") / relative
