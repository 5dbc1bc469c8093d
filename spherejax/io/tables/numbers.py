"""Parsing the numbers in a table, with one decimal mark for the whole file."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import islice

import numpy as np

_MISSING = frozenset({"", "-", "--", "?", ".", "na", "n/a", "nan", "nat", "null", "none", "<na>"})
_SPREADSHEET_ERROR = re.compile(r"#(n/a|div/0!|value!|ref!|num!|name\?|null!)")
_GROUPED = {m: rf"[+-]?[1-9]\d{{0,2}}(?:{re.escape(m)}\d{{3}})+" for m in ".,"}
_SAMPLE = 200  # cells that show what a column holds
_NUMBER = re.compile(r"\s*[+\-−]?[.,]?\d[\d.,\s]*(e[+\-−]?\d+)?\s*", re.I)


def is_missing(cell: str) -> bool:
    text = cell.strip().lower()
    return text in _MISSING or bool(_SPREADSHEET_ERROR.fullmatch(text))


def looks_numeric(cell: str) -> bool:
    """Whether the cell is written as a number, and not as a date such as 31.01.2024."""
    dotted_date = re.fullmatch(r"\s*\d+\.\d\d?\.\d+\s*", cell)
    return bool(_NUMBER.fullmatch(cell)) and not dotted_date


def is_number(cell: str) -> bool:
    """Like `looks_numeric`, but infinity and full-width digits count too."""
    text = unicodedata.normalize("NFKC", cell)
    return looks_numeric(text) or text.strip().lower().lstrip("+-") in ("inf", "infinity")


def mostly_numbers(cells: Iterable[str]) -> bool:
    """Whether most of the first cells that are not missing are numbers."""
    filled = list(islice((cell for cell in cells if cell and not is_missing(cell)), _SAMPLE))
    return 2 * sum(map(is_number, filled)) > len(filled)


def are_integers(cells: Sequence[str]) -> bool:
    numbers = _floats([cell for cell in cells if not is_missing(cell)])
    return numbers is not None and all(map(float.is_integer, numbers))


def row_order(cells: Sequence[str]) -> np.ndarray | None:
    """The order that sorts these cells, if they number all rows from 0 or from 1. Else None."""
    if (numbers := _floats(cells)) is None:
        return None
    order = numbers.argsort()
    return order if numbers.min() in (0, 1) and (np.diff(numbers[order]) == 1).all() else None


def read_numbers(
    columns: dict[str, list[str]],
    context: dict[str, list[str]],
    delimiter: str,
    where: Callable[[str, int], str],
    if_empty: str,
) -> list[np.ndarray]:
    """Each column as floats. `context` holds other columns that help to show the decimal mark."""
    mark = _decimal_mark(context | columns, delimiter, where)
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
                    f"Correct the cell{if_empty and ', or empty it to '}{if_empty}"
                ) from None
            numbers[name] = np.array(values, float)
    return list(numbers.values())


def _floats(cells: Sequence[str]) -> np.ndarray | None:
    try:
        return np.array([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return None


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
    columns: dict[str, list[str]], delimiter: str, where: Callable[[str, int], str]
) -> str:
    """The point or the comma, whichever some number uses where it cannot separate thousands."""
    texts = {name: "\n".join(cells) for name, cells in columns.items()}
    present = [mark for mark in ".," if any(mark in text for text in texts.values())]
    if not present or (present == ["."] and delimiter != ";"):
        return "."
    for mark in present:
        proof = re.compile(rf"^(?! *{_GROUPED[mark]} *$).*[{mark}]\d+(e[+-]?\d+)? *$", re.M | re.I)
        if any(mark in text and proof.search(text) for text in texts.values()):
            return mark
    # Every mark has three digits after it. If these are decimals, every cell has a mark.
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
