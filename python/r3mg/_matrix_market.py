"""Matrix Market files, as C and Fortran write them. What is not clear is refused by line."""

import io
import re
import warnings

import numpy as np
from scipy import sparse

from ._arrays import Array, Matrix
from ._tables import check_size, decode

MOST_ROWS = 2**31 - 1
MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
# Fortran drops the letter from an exponent of three digits.
BARE_EXPONENT = re.compile(r"(\.\d*)([-+]\d{2,3})(?![\d.])")
HINT_OF_ONE = re.compile(r"[-+](?<=[\d.][-+])")


def is_matrix_market(data: bytes) -> bool:
    return decode(data[:200]).lstrip().lower().startswith("%%matrixmarket")


class _Body:
    """The lines after the size, and the way back from an entry to its line."""

    def __init__(self, text: str, first_line: int) -> None:
        self.text, self.first_line = text, first_line

    def _lines(self) -> list[tuple[int, str]]:
        numbered = enumerate(self.text.split("\n"), self.first_line)
        return [(number, line) for number, line in numbered if line.split("%")[0].strip()]

    def fault(self, entry: int, complaint: str) -> ValueError:
        number, line = self._lines()[entry]
        return ValueError(f"line {number}, {line.strip()[:60]!r}: {complaint}")

    def refuse(self, bad: Array, complaint: str) -> None:
        if bad.any():
            raise self.fault(int(bad.argmax()), complaint)

    def table(self, width: int) -> Array:
        try:
            table = _numbers(self.text)
        except ValueError:
            table = None
        if table is None or (table.size and table.shape[1] != width):
            entry = next(at for at, (_, line) in enumerate(self._lines()) if not _has(line, width))
            value = "a value" if width % 2 else "a real and an imaginary part"
            numbers = {1: "one number", 2: value}.get(width, f"a row, a column and {value}")
            raise self.fault(entry, f"give {numbers}, with a decimal point")
        self.refuse(~np.isfinite(table).all(axis=1), "give finite numbers")
        return table.reshape(-1, width)


def _numbers(text: str) -> Array:
    text = text.replace("D", "e").replace("d", "e")
    text = BARE_EXPONENT.sub(r"\1e\2", text) if HINT_OF_ONE.search(text) else text
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A matrix may have no entries.
        return np.loadtxt(io.StringIO(text), comments="%", ndmin=2)


def _has(line: str, width: int) -> bool:
    try:
        return _numbers(line).shape[1] == width
    except ValueError:
        return False


def read_matrix_market(data: bytes, most_entries: int | None = None) -> Matrix:
    """With `most_entries`, it is meant as a dense array of at most that size."""
    text = decode(data).rstrip("\x1a\0")
    text = re.sub("\r\n?", "\n", text) if "\r" in text else text
    head = re.match(r"\s*(%.*)\n(?:\s*%.*\n)*\s*([^%\s].*)\n?", text)
    if not head:
        raise ValueError("there is nothing after the banner: check that the file is whole")
    body = _Body(text[head.end() :], text.count("\n", 0, head.end(2)) + 2)
    words, sizes = head[1].lower().split(), head[2].split("%")[0].split()
    layout, field, symmetry = [*words[2:], *["", "", "general"][len(words[2:]) :]][:3]
    if layout not in ("coordinate", "array") or symmetry not in MIRRORS:
        raise ValueError("give a banner such as %%MatrixMarket matrix coordinate real general")
    if field not in ("real", "double", "integer", "complex"):
        raise ValueError(f"this is a {field} matrix: give one with real values, or complex ones")
    if len(sizes) != 2 + (layout == "coordinate") or not all(
        size.lstrip("+").isdigit() for size in sizes
    ):
        wanted = "rows, columns and entries" if layout == "coordinate" else "rows and columns"
        raise ValueError(
            f"line {body.first_line - 1}, {head[2][:60]!r}: give the numbers of {wanted}"
        )
    (rows, columns, *stored), mirror = map(int, sizes), MIRRORS[symmetry]
    is_too_dense = most_entries is not None and rows * columns > most_entries
    if max(rows, columns) > MOST_ROWS or is_too_dense or (mirror and rows != columns):
        raise ValueError(f"the size cannot be {rows} by {columns}: check the header")
    table = body.table((3 if stored else 1) + (field == "complex"))
    values = table[:, -2] + 1j * table[:, -1] if field == "complex" else table[:, -1]
    images = mirror * (values.conj() if symmetry == "hermitian" else values) if mirror else None
    claimed = stored[0] if stored else rows * (rows + mirror) // 2 if mirror else rows * columns
    check_size(claimed, len(table))
    if claimed < len(table):
        raise ValueError(
            f"the header claims {claimed} entries, and there are {len(table)}: correct it"
        )
    if stored:
        return _coordinates(body, table[:, :2], values, images, (rows, columns))
    if images is None:
        return values.reshape(columns, rows).T
    dense, upper = np.zeros((rows, rows), values.dtype), np.triu_indices(rows, int(mirror < 0))
    dense[upper], dense[upper[::-1]] = images, values
    return dense


def _coordinates(
    body: _Body, places: Array, values: Array, images: Array | None, shape: tuple[int, int]
) -> Matrix:
    """`images` are the values across the diagonal, if the banner says that those are implied."""
    is_bad = (places != np.rint(places)) | (places < 1) | (places > shape)
    body.refuse(
        is_bad.any(axis=1), f"give a row from 1 to {shape[0]} and a column from 1 to {shape[1]}"
    )
    row, column = places.T.astype(np.int64) - 1
    below, above = row > column, row < column
    if images is None and shape[0] == shape[1] and below.any() != above.any():
        warnings.warn(
            "the file has one triangle only, and is read so: "
            "if the matrix is symmetric, say that in the banner",
            stacklevel=1,
        )
    if images is not None and below.any() and above.any():
        pairs = np.maximum(row, column) * shape[0] + np.minimum(row, column)
        twice = (above & np.isin(pairs, pairs[below])) | (below & np.isin(pairs, pairs[above]))
        if twice.any():
            # Both triangles are listed. That is clear only if they agree.
            number = np.unique(pairs, return_inverse=True)[1]
            lower, upper = np.zeros((2, len(number)), values.dtype)
            np.add.at(lower, number, images * below)
            np.add.at(upper, number, values * above)
            differ = (abs(lower - upper) > 1e-12 * abs(lower + upper))[number]
            body.refuse(
                differ,
                "the banner says symmetric, but both triangles are listed, and they differ here",
            )
            images = None
    if images is not None:
        off = row != column
        row, column = np.concatenate([row, column[off]]), np.concatenate([column, row[off]])
        values = np.concatenate([values, images[off]])
    return sparse.coo_array((values, (row, column)), shape)
