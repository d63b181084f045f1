"""The folder where parsers and compiled programs are kept between runs."""

import hashlib
import os
import sys
import uuid
from contextlib import suppress
from pathlib import Path

_USUAL_MEGABYTES = 1000
_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_folder(name: str) -> Path | None:
    """None where no folder can be written, in which case nothing is cached."""
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("HBVDSL_CACHE") or Path(home) / "hbvdsl") / name
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def size_limit() -> int:
    """In bytes."""
    stated = os.environ.get("HBVDSL_CACHE_MB", "").strip()
    return 1_000_000 * (int(stated) if stated.isdecimal() else _USUAL_MEGABYTES)


def code_identity() -> str:
    """A digest of hbvdsl's source, and of the versions of Python and of every installed package."""
    digest, root = hashlib.sha256(sys.version.encode()), os.path.dirname(__file__)
    for folder, inner, names in os.walk(root):
        inner[:] = sorted(name for name in inner if name != "__pycache__")
        for name in sorted(name for name in names if name.endswith((".py", ".pyc"))):
            with open(path := os.path.join(folder, name), "rb", buffering=0) as file:
                digest.update(os.fsencode(path[len(root) :]) + b"\0" + file.read() + b"\0")
    for entry in dict.fromkeys(sys.path):
        with suppress(OSError):
            listed = sorted(name for name in os.listdir(entry) if name.endswith((".dist-info", ".egg-info")))
            digest.update(os.fsencode("".join(listed)))
    return digest.hexdigest()


def store() -> "Store":
    return Store(cache_folder("xla"), size_limit())


class Store:
    """Compiled programs by key, for hbvdsl and for JAX. Several processes may share the folder.

    JAX's own never replaces a damaged entry. Here each has a checksum, so one that is damaged is simply absent.
    """

    def __init__(self, folder: Path | None, limit: int) -> None:
        self._path, self._limit = folder, limit  # JAX reads `_path`.

    def get(self, key: str) -> bytes | None:
        if self._path is None:
            return None
        file = self._path / f"{key}.program"
        try:
            content = file.read_bytes()
        except OSError:
            return None
        if hashlib.sha256(value := content[_DIGEST_BYTES:]).digest() != content[:_DIGEST_BYTES]:
            return None
        with suppress(OSError):
            os.utime(file)
        return value

    def put(self, key: str, value: bytes) -> None:
        """A full disk, or a folder that has gone, only means compiling again next time."""
        if self._path is None:
            return
        draft = self._path / f"{uuid.uuid4().hex}.tmp"
        with suppress(OSError):
            try:
                self._path.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(hashlib.sha256(value).digest() + value)
                draft.replace(self._path / f"{key}.program")
            finally:
                draft.unlink(missing_ok=True)
                self._trim(self._path)

    def _trim(self, folder: Path) -> None:
        """Removes those that were used longest ago. JAX's own entries, from earlier releases, count too."""
        entries = []
        for file in folder.iterdir():
            with suppress(OSError):
                if file.name.endswith((".program", ".tmp", "-cache", "-atime")):
                    status = file.stat()
                    entries.append((status.st_mtime_ns, status.st_size, file))
        kept = 0
        for _, size, file in sorted(entries, reverse=True):
            if kept + size <= self._limit:
                kept += size
            else:
                with suppress(OSError):
                    file.unlink()
