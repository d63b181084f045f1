"""Rewrites the shared case's long-hand random walk with a parameter by time. The case does not ship with hbvdsl."""

import re
from pathlib import Path

_WALK = "param b every 7 days to 70 ~ RandomWalk(start = Normal(log(0.8), 0.5), step = sigma), linear in time"
_EDITS = (
    (r"^param b0 .*", _WALK),
    (r"^(#|axis knot|param b\d|let b|init I ).*\n", ""),
    (r"^init E = (.*)", r"init E, I = \1 each"),
    (r"\bbeta\b", "exp(b)"),
)


def shortened(shared: Path) -> str:
    text = (shared / "cases/posteriors/swiss_random_walk.hbv").read_text()
    for pattern, replacement in _EDITS:
        text = re.sub(pattern, replacement, text, flags=re.MULTILINE)
    return text
