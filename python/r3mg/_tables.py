"""Tables of numbers, as people and spreadsheets save them.

Every way of reading the separators is tried. The table is taken if just one of them makes sense.
"""

import codecs
import re
from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from ._arrays import Array

# The separator, which is `None` for spaces, and the decimal mark.
Dialect = tuple[str | None, str]
DIALECTS: list[Dialect] = [
    *((separator, mark) for separator in (None, ";", "\t", "|") for mark in ".,"),
    (",", "."),
]

NUMBER = r"[-+]?(?:\.?\d[-+\d.,eEdD]*|nan|inf(?:inity)?)"
HAS_WORD = re.compile(r"[^\W\d_]{2}|(?<![\d.,])[^\W\d_]|\d[-/:.]\d+[/:.]\d|^\d{4}-\d\d-\d")
LETTER = re.compile(r"[^\W\d]")
LABEL = re.compile(r"\s*(?!(?:nan|inf|infinity|n/?a|null|none)\W*$)[^\W\d]", re.IGNORECASE)
NOT_FINITE = re.compile(r"\b(?:nan|inf(?:inity)?)\b", re.IGNORECASE)
INDEX_NAMES = re.compile(r"|#|i|n|id|idx|index|row|node|dof|no\.?|nr\.?|unnamed.*", re.IGNORECASE)
SPELLINGS = str.maketrans({"D": "e", "d": "e", "\u2212": "-", "\xa0": " ", "\u202f": " "})


@dataclass
class Text:
    header: str
    """The last line before the numbers, if any."""
    header_number: int
    lines: list[str]
    numbers: list[int]
    """The place of each line in the file."""

    def fault(self, index: int, complaint: str) -> ValueError:
        return ValueError(f"line {self.numbers[index]}, {self.lines[index][:60]!r}: {complaint}")


class TooWide(ValueError):
    """A table has more columns than were asked for."""


def check_size(claimed: int, room: int) -> None:
    if not 0 <= claimed <= room:
        raise ValueError(
            f"the header claims {claimed} entries, and the file has room for {room}: check the "
            "header, and that the file is whole"
        )


def decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    return data.decode("utf-8-sig", "replace")


def read_table(data: bytes, widths: Container[int], rows: int) -> Array:
    """The numbers, without title, header or row numbers, in as many columns as `widths` allows.

    The matrix has this many `rows`.
    """
    text = _split(decode(data))
    parsed = {dialect: _parse(text.lines, dialect) for dialect in DIALECTS}
    readings = {dialect: table for dialect, table in parsed.items() if table is not None}
    if not readings:
        raise _first_bad_line(text)
    if (",", ".") in readings and (None, ",") in readings and "," in text.lines[0]:
        readings = _weigh_commas(text, readings, widths)
    dialect, table = next(iter(readings.items()))
    if dialect[1] == ",":
        _check_thousands(text)
    if not np.isfinite(table).all():
        raise text.fault(int(np.isfinite(table).all(axis=1).argmin()), "give finite numbers")
    if text.header and len(table) == rows - 1 > 1:
        raise ValueError(
            f"a row is missing, or else line {text.header_number}, {text.header[:60]!r}, is no "
            "header: give only numbers for each row"
        )
    table = _without_row_numbers(text, table, dialect[0], widths)
    if table.shape[1] not in widths and len(table) in widths:
        return table.T
    if table.shape[1] not in widths:
        raise TooWide(
            text.fault(0, f"this has {table.shape[1]} columns: remove those that are not wanted")
        )
    return table


def _split(content: str) -> Text:
    if '"' in content:
        # Quotes may hide decimal commas from a comma that separates.
        separator = "," if re.search(r"[;\t]", content) else ";"
        content = re.sub(r'"([^"\n]*)"|,', lambda m: separator if m[1] is None else m[1], content)
    text = Text("", 0, [], [])
    for number, raw in enumerate(_without_labels(content.splitlines()), 1):
        line = raw.split("#")[0].rstrip(" \t;,|\xa0\x1a").lstrip(" \xa0")
        if text.lines or _is_data(line):
            if line and line[0] != "%":
                text.lines.append(line)
                text.numbers.append(number)
        elif raw.strip(" \t;,|") and not raw.startswith("sep="):
            text.header, text.header_number = raw.strip(" #%").rstrip(" \t;,|"), number
    if not text.lines:
        raise ValueError("there is no line of numbers alone: give one for each row")
    return text


def _without_labels(lines: list[str]) -> list[str]:
    """Drops the columns that hold a word in each line of the table's later half."""
    filled = [line for line in lines if line.split("#")[0].strip(" \t;,|\x1a") and line[0] != "%"]
    later = filled[min(len(filled) // 2, len(filled) - 2) :]
    if len(filled) < 2 or not LETTER.search(later[0]):
        return lines
    for separator in ("\t", ";", "|", None, ","):
        table = [line.split("#")[0].split(separator) for line in later]
        labels = [all(map(LABEL.match, column)) for column in zip(*table, strict=False)]
        if any(labels) and not all(labels) and len(set(map(len, table))) == 1:
            split = (line.split("#")[0].split(separator) for line in lines)
            return [
                (separator or " ").join(
                    field for field, is_label in zip(fields, labels, strict=True) if not is_label
                )
                if len(fields) == len(labels)
                else line
                for line, fields in zip(lines, split, strict=True)
            ]
    return lines


def _is_data(line: str) -> bool:
    """A line that starts with a separator is a header whose first column has no name."""
    line = line.replace("\u2212", "-")
    has_word = HAS_WORD.search(NOT_FINITE.sub("0", line))
    return bool(re.match(NUMBER, line, re.IGNORECASE)) and not has_word


def _parse(lines: list[str], dialect: Dialect) -> Array | None:
    separator, mark = dialect
    if separator and separator not in lines[0]:
        return None
    content = "\n".join(lines).translate(SPELLINGS)
    if mark == ",":
        if "." in content or "," not in content or re.search(r"(?<!\d),(?!\d)|,\s", content):
            return None
        content = content.replace(",", ".")
    # Fortran drops the letter from an exponent of three digits.
    content = re.sub(r"(?<=\d)([-+]\d{3})\b", r"e\1", content) if "." in content else content
    try:
        return np.loadtxt(content.split("\n"), delimiter=separator, ndmin=2, comments=None)
    except ValueError:
        return None


def _first_bad_line(text: Text) -> ValueError:
    """The first line that cannot be read together with those before it."""
    good, bad = 0, len(text.lines)
    while bad - good > 1:
        middle = (good + bad) // 2
        is_readable = any(_parse(text.lines[:middle], each) is not None for each in DIALECTS)
        good, bad = (middle, bad) if is_readable else (good, middle)
    return text.fault(good, "give only numbers, as many as on the other lines and written alike")


def _weigh_commas(
    text: Text, readings: dict[Dialect, Array], widths: Container[int]
) -> dict[Dialect, Array]:
    """Each line is like `1,25`: one number, or two whole ones."""
    fractions = [line.split(",")[1] for line in text.lines]
    pairs = readings[",", "."]
    has_leading_zero = any(re.match(r"0\d", digits) for digits in fractions)
    # A program prints all decimals to one length, or else none that are needless.
    has_needless_zero = len(set(map(len, fractions))) > 1 and any(
        re.fullmatch(r"\d+0", digits) for digits in fractions
    )
    if has_leading_zero or not (2 in widths or _counts_rows(pairs[:, 0])):
        return {(None, ","): readings[None, ","]}
    if has_needless_zero or len(text.header.split(",")) == 2:
        return {(",", "."): pairs}
    raise text.fault(
        0, "this may be one number or two: write decimal points, or separate with semicolons"
    )


def _check_thousands(text: Text) -> None:
    content = "\n".join(text.lines)
    if content.count(",") == len(re.findall(r"(?<![\d,])[1-9]\d{0,2},\d{3}(?![\deEdD])", content)):
        first = next(index for index, line in enumerate(text.lines) if "," in line)
        raise text.fault(first, "the comma may mark decimals or thousands: write a point, or none")


def _counts_rows(column: Array) -> bool:
    return len(column) > 1 and column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))


def _without_row_numbers(
    text: Text, table: Array, separator: str | None, widths: Container[int]
) -> Array:
    if table.shape[1] == 1 or not _counts_rows(table[:, 0]):
        return table
    names = text.header.split(separator)
    if table.shape[1] not in widths or (text.header and len(names) == table.shape[1] - 1):
        return table[:, 1:]
    if len(names) == table.shape[1]:
        return table[:, 1:] if INDEX_NAMES.fullmatch(names[0].strip()) else table
    raise text.fault(
        0, "the first column may be row numbers: remove it, or add a header such as id,x,y or x,y,z"
    )
