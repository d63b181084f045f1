"""The folder where parsers and compiled programs are kept between runs."""

import os
from pathlib import Path


def cache_folder(name: str) -> Path | None:
    """None where no folder can be written, in which case nothing is cached."""
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("HBVDSL_CACHE") or Path(home) / "hbvdsl") / name
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
