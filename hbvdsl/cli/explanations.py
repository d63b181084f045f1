"""The page of each error and warning, from docs/errors."""

from __future__ import annotations

import functools
import re

from hbvdsl.bundle import bundled


@functools.cache
def explanations() -> dict[str, str]:
    """Each code's section, as Markdown that starts with the code and its title."""
    found = {}
    for page in sorted(bundled("docs/errors").glob("*.md")):
        for section in re.split(r"^## ", page.read_text(encoding="utf-8"), flags=re.MULTILINE)[1:]:
            if re.match(r"[EW]\d{4}:", section):
                found[section[:5]] = section.strip()
    return dict(sorted(found.items()))
