"""Splitting a typed or spreadsheet-saved source list into headings and cells."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

from magain.exceptions import InputError, warn_user
from magain.inputs.priors import NUMBER_COLUMNS
from magain.inputs.text import one_line
from magain.io.tables.headings import NAMES, SKY, first_pair, key
from magain.io.tables.values import is_missing

_BLANKS = " "  # as a separator, any run of white space
_SEPARATORS = ("\t", ";", ",", "|", _BLANKS)
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+)')
_RULE = re.compile(r"[-=+|:,;\s]*(---|===)[-=+|:,;\s]*|```\w*\s*")
_SUMMARY = re.compile(r"((grand )?total|sum|mean|average|median):?", re.IGNORECASE)
_NUMERIC = re.compile(r"[-+\u2212]?[.,]?\d")
_UNIT = re.compile(r"[(\[]?(pix(els?)?|px|deg(rees?)?|rad|h|hours?|[hd]:?m:?s|arcsec)[)\]]?", re.I)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060"))


@dataclass(frozen=True)
class Cells:
    """A text table before any of it is interpreted."""

    headings: list[str]
    rows: list[list[str]]
    #: The line of the file on which each row begins, from 1.
    lines: list[int]
    separator: str


@dataclass(frozen=True)
class _Header:
    index: int
    commented: bool
    separator: str
    headings: list[str]
    #: Which two columns hold the positions.
    positions: list[int]


def split_table(text: str) -> Cells:
    """Find the line that names the position columns, and split the rows below it."""
    lines = text.translate(_INVISIBLE).split("\n")
    header = _find_header(lines)
    headings = list(header.headings)
    rows: dict[int, list[str]] = {}
    for number, cells in _records(lines, header):
        if not "".join(cells).strip("-") or cells == header.headings:
            continue
        if not rows and all(_UNIT.fullmatch(cell) for cell in _position_cells(cells, header)):
            for index, unit in enumerate(cells[: len(headings)]):
                is_prior = key(headings[index]) in map(key, NUMBER_COLUMNS)
                if index in header.positions or (is_prior and not is_missing(unit)):
                    headings[index] += f" ({unit.strip('()[]')})"
            continue
        while len(cells) > len(headings) and not cells[-1]:
            cells.pop()
        if _SUMMARY.fullmatch(cells[0]):
            raise InputError(
                f"Line {number} ('{cells[0]}') looks like a summary of the other rows. "
                "Delete it or, if it is a source, rename it."
            )
        rows[number] = cells

    # Only remarks may be left off a row's end. Otherwise nothing tells which cell is missing.
    needed = 1 + max(
        *header.positions,
        *(i for cells in rows.values() for i, cell in enumerate(cells) if _NUMERIC.match(cell)),
    )
    for number, cells in rows.items():
        if not min(needed, len(headings)) <= len(cells) <= len(headings):
            raise InputError(
                f"Line {number} ('{one_line(lines[number - 1])}') has {len(cells)} values, but "
                f"the header on line {header.index + 1} names {len(headings)} columns. Give one "
                "value for each, with quotes around any that holds the separator."
            )
        cells += [""] * (len(headings) - len(cells))
    return Cells(headings, list(rows.values()), list(rows), header.separator)


def _find_header(lines: list[str]) -> _Header:
    """Choose among the lines above the data, since a title or comment may mention x and y too."""
    candidates: list[_Header] = []
    for index, line in enumerate(lines):
        if header := _as_header(index, line):
            if all(header.headings != earlier.headings for earlier in candidates):
                candidates.append(header)
        elif candidates and not _is_comment(line):
            fitting = [header for header in candidates if _is_row(line, header)]
            if fitting:
                return max(
                    reversed(fitting),
                    key=lambda header: (
                        len(_split(line, header.separator)) == len(header.headings),
                        not header.commented,
                    ),
                )
    if not candidates:
        first = next((line for line in lines if line.strip() and not _is_comment(line)), "")
        raise InputError(
            f"No line names its position columns (it begins '{one_line(first)}'), so they could "
            "be pixels or degrees. Head them 'x' and 'y' (0-based pixels), or 'ra' and 'dec'."
        )
    return candidates[-1]


def _as_header(index: int, line: str) -> _Header | None:
    bare = line.lstrip().lstrip("#") if _is_comment(line) else line
    for separator in _SEPARATORS:
        # A unit in brackets belongs to the word before it.
        glued = re.sub(r"(?<=\S)\s+(?=[(\[])", "", bare) if separator == _BLANKS else bare
        headings = _split(glued, separator)
        if pair := first_pair(headings):
            keys = [key(heading) for heading in headings]
            return _Header(index, bare != line, separator, headings, list(map(keys.index, pair)))
    return None


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _is_row(line: str, header: _Header) -> bool:
    cells = _position_cells(_split(line, header.separator), header)
    return all(_NUMERIC.match(cell) for cell in cells)


def _position_cells(cells: list[str], header: _Header) -> list[str]:
    return [cells[index] if index < len(cells) else "" for index in header.positions]


def _records(lines: list[str], header: _Header) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and cells of each row. A quoted cell may span lines."""
    text = "\n".join(lines)
    index = header.index + 1
    start = sum(len(line) + 1 for line in lines[:index])
    while index < len(lines):
        line = lines[index]
        end = start + len(line)
        if _is_comment(line):
            _warn_if_source(line, index + 1, header)
        elif header.separator == _BLANKS:
            if not _RULE.fullmatch(line):
                yield index + 1, _words(line, header)
        elif not _RULE.fullmatch(line):
            cells, end = _delimited(text, start, header.separator)
            yield index + 1, cells
        index, start = index + 1 + text.count("\n", start, end), end + 1


def _warn_if_source(line: str, number: int, header: _Header) -> None:
    cells = _split(line, header.separator)
    named = key(header.headings[0]) in NAMES and re.match(r"#\w", cells[0])
    if named and len(cells) == len(header.headings) and _is_row(line, header):
        warn_user(
            f"Line {number} of the source list was skipped as a comment. If '{cells[0]}' is a "
            "name, put it in double quotes; if not, put a space after the '#'."
        )


def _split(line: str, separator: str) -> list[str]:
    if separator == _BLANKS:
        return [word or quoted.replace('""', '"') for quoted, word in _WORD.findall(line)]
    return _delimited(line, 0, separator)[0]


@cache
def _cell_pattern(separator: str) -> re.Pattern[str]:
    # Unlike the csv module, this lets no stray quote swallow the rest of the file.
    return re.compile(rf' *+"((?:[^"]|"")*+)" *(?![^{separator}\n])|([^{separator}\n]*)')


def _delimited(text: str, start: int, separator: str) -> tuple[list[str], int]:
    """Return the cells of the row that begins at ``start``, and where it ends."""
    cells: list[str] = []
    while match := _cell_pattern(separator).match(text, start):
        quoted, plain = match.groups("")
        cells.append((plain or quoted.replace('""', '"')).strip())
        start = match.end() + 1
        if not text.startswith(separator, match.end()):
            break
    return cells, start - 1


def _words(line: str, header: _Header) -> list[str]:
    """Split at white space, allowing for values that have spaces in them."""
    count = len(header.headings)
    words = _split(line, _BLANKS)
    if "#" in words:
        words, line = words[: words.index("#")], re.split(r"\s#(?!\S)", line)[0]
    if len(words) <= count:
        return words
    aligned = re.split(r"\s{2,}|\t", line.strip())
    if len(aligned) == count and '"' not in line:
        return aligned
    if (sky := first_pair(header.headings, SKY)) and len(words) == count + 4:
        first, second = map([key(heading) for heading in header.headings].index, sky)
        parts = words[first : first + 6]
        if second == first + 1 and not any(map(is_missing, parts)):
            words[first : first + 6] = " ".join(parts[:3]), " ".join(parts[3:])
    return words
