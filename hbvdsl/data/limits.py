"""How large a data file may be."""

from pathlib import Path

from hbvdsl.diagnostics import Span, error

MAX_BYTES = 200_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 10_000
MAX_CELLS = 20_000_000
MAX_YAML_BYTES = 1_000_000


def check_size(path: Path, *, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    for what, size, limit in (
        ("rows", rows, MAX_ROWS),
        ("columns", columns, MAX_COLUMNS),
        ("cells", cells, MAX_CELLS),
    ):
        if size > limit:
            raise error(
                "E0402", f"the table has {size:,} {what}, and the limit is {limit:,}", Span(str(path))
            )
