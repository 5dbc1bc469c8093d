"""Numbers as people spell them, with one decimal mark for the whole file."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np

_MISSING = frozenset({"", "-", "--", "?", ".", "na", "n/a", "nan", "nat", "null", "none", "<na>"})
_SPREADSHEET_ERROR = re.compile(r"#(n/a|div/0!|value!|ref!|num!|name\?|null!)")
_GROUPED = {m: rf"[+-]?[1-9]\d{{0,2}}(?:{re.escape(m)}\d{{3}})+" for m in ".,"}
_NUMBER = re.compile(r"\s*[+\-−]?[.,]?\d[\d.,\s]*(e[+\-−]?\d+)?\s*", re.I)


def is_missing(cell: str) -> bool:
    text = cell.strip().lower()
    return text in _MISSING or bool(_SPREADSHEET_ERROR.fullmatch(text))


def looks_numeric(cell: str) -> bool:
    """Whether the cell is written as a number, and not as a date such as 31.01.2024."""
    dotted_date = re.fullmatch(r"\s*\d+\.\d\d?\.\d+\s*", cell)
    return bool(_NUMBER.fullmatch(cell)) and not dotted_date


def read_numbers(
    columns: dict[str, list[str]],
    separator: str,
    where: Callable[[str, int], str],
    empty_would: str = "drop the row",
    witnesses: dict[str, list[str]] | None = None,
) -> dict[str, np.ndarray]:
    """Each column as floats, with NaN for a missing value. Any other text is refused.

    `witnesses` are further columns of the file, which help to tell its decimal mark.
    """
    mark = _decimal_mark((witnesses or {}) | columns, separator, where)
    numbers = {}
    for name, cells in columns.items():
        try:
            plain = cells if mark == "." else (c.replace(".", "!").replace(",", ".") for c in cells)
            numbers[name] = np.fromiter((float(cell or "nan") for cell in plain), float, len(cells))
        except ValueError:
            values = [_number(cell, mark) for cell in cells]
            if None in values:
                row = values.index(None)
                raise ValueError(
                    f"{where(name, row)}: {cells[row][:60]!r} is not a plain number. "
                    f"Correct the cell, or empty it to {empty_would}"
                ) from None
            numbers[name] = np.array(values, float)
    return numbers


def _number(cell: str, mark: str) -> float | None:
    if "," not in cell and mark == ".":
        try:
            return float(cell)
        except ValueError:
            pass
    if is_missing(cell):
        return np.nan
    text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-")
    whole, _, fraction = text.partition(mark)
    other = "," if mark == "." else "."
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+", whole):
        whole = re.sub(rf"[{other} ']", "", whole)
    try:
        return None if other in whole else float(f"{whole}.{fraction}" if fraction else whole)
    except ValueError:
        return None


def _decimal_mark(
    columns: dict[str, list[str]], separator: str, where: Callable[[str, int], str]
) -> str:
    """The mark that some number uses in a way in which it cannot be grouping thousands."""
    texts = {name: "\n".join(cells) for name, cells in columns.items()}
    present = [mark for mark in ".," if any(mark in text for text in texts.values())]
    if not present or (present == ["."] and separator != ";"):
        return "."
    for mark in present:
        proof = re.compile(rf"^(?! *{_GROUPED[mark]} *$).*[{mark}]\d+(e[+-]?\d+)? *$", re.M | re.I)
        if any(mark in text and proof.search(text) for text in texts.values()):
            return mark
    # Every mark stands before three digits. Fixed decimals would have one in every cell.
    for name, cells in columns.items():
        marked = [any(mark in cell for mark in present) for cell in cells]
        bare = any(looks_numeric(c) for c, has in zip(cells, marked, strict=True) if not has)
        if any(marked) and (bare or len(present) > 1):
            row = marked.index(True)
            raise ValueError(
                f"{where(name, row)}: the mark in {cells[row]!r} may be a decimal mark or group "
                "thousands. Save the file without thousands separators"
            )
    return present[0]
