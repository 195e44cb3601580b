"""How large an input may be. A header is checked before anything is allocated for it."""

from pathlib import Path

# The largest public test matrices that CG suits have 4 million rows and 330 million entries.
MOST_ROWS = 10**8
MOST_ENTRIES = 10**9
# Text is cut off as it is read, so that a small compressed file cannot fill the memory.
BYTES_AN_ENTRY = 256  # Four numbers at full precision take 100.
SPARE_BYTES = 2**24  # for comments and headings


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MOST_ROWS:
        raise ValueError(
            f"{path} claims the shape {' × '.join(f'{n:,}' for n in shape)}, but the limit is "
            f"{MOST_ROWS:,} rows or columns."
        )


def check_entries(path: Path, entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise ValueError(f"{path} claims {entries:,} entries, but the limit is {MOST_ENTRIES:,}.")
