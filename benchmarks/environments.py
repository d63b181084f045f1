"""Other tools run in environments of their own, in hbvdsl's cache folder."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from hbvdsl.cache import cache_folder


def python_with(name: str, packages: Sequence[str]) -> Path:
    folder = cache_folder(name) or sys.exit("set HBVDSL_CACHE to a folder that can be written")
    if not (folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", *packages], check=True)
        (folder / "installed").touch()
    return folder / "bin" / "python"
