"""Read tables as people save them: any common encoding, delimiter and decimal mark."""

import codecs
import csv
import io
import re
from collections import Counter
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")

Row = tuple[int, list[str]]  # A line number and the cells of that line.


def read_table(path: Any) -> pd.DataFrame:
    """Read a delimited text table, a FreeSurfer lookup table or an FSL atlas description.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    table : DataFrame
        Columns of numbers are numeric; a table with no header has columns 0, 1, ...
        FSL's XML gives ``index``, the value in the label image, and ``name``.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no table {path}.")
    text = _decode(path.read_bytes(), path)
    if re.match(r"\s*<(\?xml|atlas|!--)", text):
        return _read_fsl_xml(text, path)
    delimiter, rows = _split(text, path)
    header, body = _find_header(rows, path)
    width = len(header) if header else len(body[0][1])
    for line, cells in body:
        if any(cells[width:]) or len(cells) < width:
            raise ValueError(
                f"Line {line} of {path} has {len(cells)} fields, where {width} are expected. "
                "Put quotes around values that contain the delimiter."
            )
    has_decimal_commas = any(
        "," in cell and _is_number(cell) and (delimiter == ";" or not _may_be_thousands(cell))
        for _, cells in body
        for cell in cells
    )
    columns = {}
    for i, name in enumerate(header or range(width)):
        cells = [cells[i] for _, cells in body]
        if name == "" and not any(cells):
            continue
        if name in columns:
            raise ValueError(f"{path} has two columns named {name!r}.")
        columns[name] = _convert(cells, has_decimal_commas, f"column {name!r} of {path}")
    return pd.DataFrame(columns)


def _decode(content: bytes, path: Path) -> str:
    encodings = [name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)][:1]
    if not encodings and b"\0" in content:
        high_bytes_first = content[::2].count(0) > content[1::2].count(0)
        encodings = ["utf-16-be" if high_bytes_first else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = text.replace("\ufeff", "").rstrip("\x1a")
        if not re.search(r"[\x00-\x08]", text):
            return re.sub(r"\r+\n|\r", "\n", text)
    raise ValueError(f"{path} is not a text table. Save it as CSV or TSV.")


def _read_fsl_xml(text: str, path: Path) -> pd.DataFrame:
    try:
        root = ElementTree.fromstring(text.strip())
        labels = list(root.iter("label"))
        # AAL's own XML has child elements where FSL's has an attribute and text.
        ids = [int(label.get("index") or label.findtext("index", "")) for label in labels]
    except (ElementTree.ParseError, ValueError) as error:
        raise ValueError(f"Cannot read {path} as an FSL atlas description: {error}") from error
    if not labels:
        raise ValueError(f"{path} has no <label> elements: it is not an FSL atlas description.")
    names = [(label.findtext("name") or label.text or "").strip() for label in labels]
    # There, index is the volume of the 4-D image. Older FSL files spell it "Probabalistic".
    counts_volumes = root.findtext("header/type", "").strip().lower().startswith("probab")
    is_fsl = labels[0].get("index") is not None
    return pd.DataFrame({"index": np.add(ids, int(counts_volumes and is_fsl)), "name": names})


def _split(text: str, path: Path) -> tuple[str, list[Row]]:
    """Find the delimiter, and split the lines that are neither blank nor comments."""
    text = re.sub(
        r"(?m)^(\s*?#(?!N/A|[,;]).*|\"?sep=.\"?)$", lambda m: "\n" * m[0].count("\n"), text
    )
    lines = [(i, line.strip()) for i, line in enumerate(text.split("\n"), 1) if line.strip()]
    if not lines:
        raise ValueError(f"{path} is empty.")
    if not _is_number(lines[0][1]) and all(_is_number(line) for _, line in lines[1:]):
        if "," not in lines[0][1] or len(lines) > 1 and "," not in lines[-1][1]:
            return ";", [(i, [line.strip('"')]) for i, line in lines]
    for delimiter in "\t;,|":
        rows = _split_at(text, delimiter, path)
        if rows and _usual_width(rows) > 1 and not (delimiter == "\t" and _is_padded(rows)):
            return delimiter, rows
    rows = [(i, [w.strip('"') for w in re.findall(r'"[^"]*"|\S+', line)]) for i, line in lines]
    last = rows[-1][1]
    if _is_number(last[0]) and len({len(cells) for _, cells in rows}) > 1:
        if not any(_is_number(cells[-1]) for _, cells in rows[-3:]):
            return " ", [(i, line.split(maxsplit=1)) for i, line in lines]  # 1 Frontal Pole
    has_header = len(rows[0][1]) == len(last) and _is_header(rows[0][1])
    if _is_number(last[0]) or has_header and all(any(map(_is_number, c)) for _, c in rows[1:]):
        return " ", rows
    return "\t", _split_at(text, "\t", path)


def _split_at(text: str, delimiter: str, path: Path) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"Cannot read line {reader.line_num} of {path}: {error}") from error
    return [(line, cells) for line, cells in rows if any(cells)]


def _usual_width(rows: list[Row]) -> int:
    counts = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _is_padded(rows: list[Row]) -> bool:
    """Tell whether tabs only line columns up, as in FreeSurfer's tables."""
    words = [" ".join(cells).split() for _, cells in rows]
    is_lookup = all(len(w) == 6 and all(map(str.isdigit, w[:1] + w[2:])) for w in words)
    return is_lookup and any(len(cells) != 6 or not all(cells) for _, cells in rows)


def _find_header(rows: list[Row], path: Path) -> tuple[list[str] | None, list[Row]]:
    """Skip titles, and part the header, if there is one, from the data."""
    width = _usual_width(rows)
    first_data = next((i for i, row in enumerate(rows) if _is_data(row[1], width)), None)
    candidates = [
        i
        for i, (_, cells) in enumerate(rows[:first_data])
        if _is_header(cells) and (width == 1 or any(cells[1:]))
    ]
    if first_data is None:
        candidates = [i for i in candidates if len(rows[i][1]) >= width][:1] or candidates[:1]
    if not candidates:
        return None, rows[first_data or 0 :]
    # The fullest line of text is the header; of several, the one nearest to the data.
    start = max(candidates, key=lambda i: (min(sum(map(bool, rows[i][1])), width), i))
    if start + 1 == len(rows):
        raise ValueError(f"{path} has a header but no rows.")
    header = rows[start][1]
    return header[:width] if not any(header[width:]) else header, rows[start + 1 :]


def _is_data(cells: list[str], width: int) -> bool:
    return any(map(_is_number, cells)) and (len(cells) >= width or _is_number(cells[0]))


def _is_header(cells: list[str]) -> bool:
    return not any(_is_number(cell) or (cell and cell.lower() in _MISSING) for cell in cells)


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _may_be_thousands(cell: str) -> bool:
    return _MAYBE_THOUSANDS.fullmatch(cell) is not None


def _convert(cells: list[str], has_decimal_commas: bool, where: str) -> pd.Series:
    """Make a column numeric or boolean if all of it is, and leave it as text otherwise."""
    present = [cell for cell in cells if cell.lower() not in _MISSING]
    if len(present) == len(cells) and {cell.lower() for cell in cells} <= {"true", "false"}:
        return pd.Series([cell.lower() == "true" for cell in cells])
    # Leading zeros mark identifiers, such as subject 007.
    if not all(map(_is_number, present)) or any(re.fullmatch(r"0\d+", cell) for cell in present):
        return pd.Series([cell or None for cell in cells])
    foreign_mark = "." if has_decimal_commas else ","
    doubtful = [cell for cell in present if foreign_mark in cell]
    if doubtful and all(map(_may_be_thousands, doubtful)):
        raise ValueError(
            f"In {where}, {doubtful[0]!r} may have a decimal mark or a thousands separator. "
            "Save the table with decimal points and no separators."
        )
    numbers = [
        "nan" if cell.lower() in _MISSING else cell.replace(",", ".").replace("\u2212", "-")
        for cell in cells
    ]
    values = np.array(numbers, dtype=float)
    is_whole = all(re.fullmatch(r"[-+]?\d{1,15}", number) for number in numbers)
    return pd.Series(values.astype(np.int64) if is_whole else values)
