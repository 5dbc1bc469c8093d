"""The largest table that is read. A small compressed file can hold a huge one."""

MAX_BYTES = 4 * 10**9  # after decompression
MAX_ROWS = 20_000_000
MAX_LINE = 1_000_000  # characters


def check_size(size: int = 0, rows: int = 0) -> None:
    """Refuse a table of this many bytes, once expanded, or of this many rows."""
    if size > MAX_BYTES:
        raise ValueError(
            f"the table expands to more than the limit of {MAX_BYTES / 1e9:g} GB: save fewer rows "
            "or columns"
        )
    if rows > MAX_ROWS:
        raise ValueError(f"the table has more rows than the limit of {MAX_ROWS:,}: save a part")


def check_length(length: int, what: str) -> None:
    """Refuse a line, or a cell of a file without lines, of this many characters."""
    if length > MAX_LINE:
        raise ValueError(f"{what} is longer than the limit of {MAX_LINE:,} characters")
