"""How a table's lines divide into cells, and where its numbers start."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

from gpuncc._read.options import ReadOptions
from gpuncc._read.tables.numbers import is_number

# A spreadsheet's #N/A or #DIV/0! is a cell, not a comment.
_HASH = r"#(?!N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf"\s*({_HASH}|%|//)\s*")
_REMARK = re.compile(rf" {_HASH}.*")
# What was probably meant as a number: 1.2.3, 12x, 1O.5, about 1.5, #DIV/0!.
_TYPO = re.compile(r"[-+.,\d]*\d[-+.,\d]*.?[.\d]*|([a-z]* |[<>~(])-?\d+[.,]\d+\)?|#[A-Z/0]+[!?]")
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_ONE_COMMA = re.compile(r"[-+]?(0|[1-9]\d*)(?:,(\d+)(?:[eE][-+]?\d+)?)?")
# The spellings of `columns` that take in the second of two.
_SECOND_COLUMN = re.compile(r"[\[(]?(0, ?)?1:?(, ?0)?[\])]?|0\+1[ij]")
# Lines that the layout is judged from: enough that a few odd ones are outvoted.
_SAMPLE = 64
# A delimiter displaces an earlier one by this factor, not for the sake of one odd cell.
_CLEARLY = 1.2

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Dialect:
    """A table's layout. A delimiter of None is any white space."""

    delimiter: str | None

    def split(self, line: str) -> list[str]:
        if "#" in line and '"' not in line:
            line = _REMARK.sub("", line)
        if '"' in line:
            line = line if self.delimiter else " ".join(line.split())
            cells = next(csv.reader([line], delimiter=self.delimiter or " ", skipinitialspace=True))
        elif self.delimiter is None:
            # Unlike str.split, this keeps the no-break spaces that separate thousands.
            cells = re.findall(r"[^ \t\f]+", line)
        else:
            cells = line.split(self.delimiter)
        return [cell.strip() for cell in cells]

    def rows(self, lines: list[str], start: int = 0) -> Iterator[Row]:
        """The one-based number and the cells of each line that is neither blank nor a comment."""
        for number, line in enumerate(islice(lines, start, None), start + 1):
            cells = [] if _COMMENT.match(line) else self.split(line)
            # CSV writers quote a lone empty cell, to tell it from a blank line.
            if any(cells) or line == '""':
                yield number, cells if any(cells) else ["nan"]


def filled(cells: list[str]) -> int:
    """How many cells there are, not counting empty ones at the end."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1]), 0)


def sample_of(lines: list[str]) -> list[str]:
    """Lines from the end, where there is no title or header."""
    useful = (
        line for line in reversed(lines) if re.search(r"\d", line) and not _COMMENT.match(line)
    )
    return list(islice(useful, _SAMPLE))


def detect(lines: list[str], options: ReadOptions) -> Dialect:
    if declared := _DECLARED.fullmatch(lines[0]):
        return Dialect(declared[1])
    sample = sample_of(lines)
    # The delimiter is the first under which most lines are mostly numbers. Commas are last, since
    # beside any other delimiter they are decimal marks.
    best, most = None, 0.0
    for delimiter in ("\t", ";", "|", None, ","):
        rows = [Dialect(delimiter).split(line) for line in sample]
        share = sum(
            sum(map(is_number, cells)) / max(sum(map(bool, cells)), 1)
            for cells in rows
            if len(cells) > 1 and not (delimiter is None and cells[0].endswith(","))
        )
        if share > _CLEARLY * most:
            best, most = delimiter, share
    single = sum(is_number(line.strip().strip('"')) for line in sample)
    if best == "," and single and _is_one_column(lines, sample, options):
        return Dialect(None)
    if best != "," and single > most:
        return Dialect(None)
    # Tabs that only align the columns come in runs of any length.
    uneven = best == "\t" and len({line.rstrip().count("\t") for line in sample}) > 1
    uneven = uneven and len({line.count("\t") for line in sample}) > 1
    if uneven and len({len(line.split()) for line in sample}) == 1:
        return Dialect(None)
    return Dialect(best)


def _is_one_column(lines: list[str], sample: list[str], options: ReadOptions) -> bool:
    """Whether lines like 12,5 are one number each, and not two."""
    if not any("," in line for line in sample if is_number(line.strip().strip('"'))):
        return True
    numeric = [line.strip() for line in sample if not re.search(r"[^-+\d\s.,eE]", line)]
    matches = [match for line in numeric if (match := _ONE_COMMA.fullmatch(line))]
    pairs = [(match[1], match[2]) for match in matches if match[2]]
    if options.decimal is not None or len(matches) < len(numeric) or not pairs:
        return options.decimal == ","
    # Any column but the first or the last can be chosen only of several.
    if (options.width or 0) > 1 or _SECOND_COLUMN.fullmatch(str(options.columns)):
        return False
    header = [line for line in lines[:_SAMPLE] if line.strip() and line.strip() not in numeric]
    header = [line for line in header if not _ONE_COMMA.fullmatch(line.strip())]
    # A header of two names settles it. "depth, mm" may be one name.
    if header and header[-1].count(",") == 1 and ", " not in header[-1]:
        return False
    # No whole number is written 05.
    if options.width == 1 or any(len(fraction) > 1 and fraction[0] == "0" for _, fraction in pairs):
        return True
    # A first column that counts the rows is no whole part.
    steps = {int(b[0]) - int(a[0]) for a, b in pairwise(pairs)}
    if len(pairs) > 2 and steps in ({1}, {-1}) and len({fraction for _, fraction in pairs}) > 1:
        return False
    fractional = all(len(fraction) > max(len(whole), 2) for whole, fraction in pairs)
    unnamed = header and "," not in header[-1]
    if len(pairs) < len(matches) - 1 or unnamed or fractional:
        if options.signal:
            return True
        example = next(match[0] for match in reversed(matches) if match[2])
        line = [line.strip() for line in lines].index(example) + 1
        raise ValueError(
            f"line {line}: {example} may be one number or two; "
            "say which mark is the decimal one, with --decimal or decimal='.' or ','"
        )
    return False


def find_body(lines: list[str], dialect: Dialect) -> tuple[int, list[list[str]]]:
    """The index of the first line of numbers, and the rows above it that may name the columns."""
    sample = [dialect.split(line) for line in sample_of(lines)]
    votes = Counter(at for cells in sample for at, cell in enumerate(cells) if is_number(cell))
    if not votes:
        raise ValueError("holds no numbers" if any(map(str.strip, lines)) else "is empty")
    numeric = [at for at, count in votes.items() if 2 * count >= max(votes.values())]
    above: Row = (0, [])
    for number, cells in dialect.rows(lines):
        own = [cells[at] for at in numeric if at < len(cells) and cells[at]]
        # Under a title, an empty cell is a blank line; above numbers, it is a missing one.
        if lines[number - 1] == '""' and not is_number("".join(lines[number : number + 1])):
            continue
        if (
            own
            and all(map(is_number, own))
            and not _is_frame_header(cells, lines[number : number + 1])
        ):
            break
        above = number, cells
    else:
        raise ValueError(f"line {above[0]}: found {above[1][:8]}, and no line of numbers above it")
    if not _is_frame_header(above[1], lines[number - 1 : number]):
        _refuse_damaged(above, filled(cells), numeric, dialect)
    # NumPy writes its header as a comment.
    comments = [
        line[found.end() :] for line in lines[: number - 1] if (found := _COMMENT.match(line))
    ]
    named = [*(dialect.split(line) for line in comments[-1:])]
    named += [cells for _, cells in dialect.rows(lines[: number - 1])]
    # R writes no name above its row labels.
    if (
        above[0]
        and len(above[1]) == len(cells) - 1
        and _starts_with_labels(lines, number - 1, dialect)
    ):
        named[-1] = ["", *named[-1]]
    fitting = [names for names in named if filled(names) >= filled(cells)]
    return number - 1, [names for names in fitting[-2:] if len(names) == len(fitting[-1])]


def first_cells(lines: list[str], start: int, dialect: Dialect) -> list[str]:
    """The first cell of each of the first rows, but for empty ones."""
    rows = islice(dialect.rows(lines, start), _SAMPLE)
    return [cells[0] for _, cells in rows if cells[0] != "nan"]


def are_row_labels(cells: list[str]) -> bool:
    """Whether they are text, or a count of rows."""
    counts = ([str(first + n) for n in range(len(cells))] for first in (0, 1))
    return cells in counts or not any(map(is_number, cells))


def is_quoted_label(line: str) -> bool:
    """Whether the first cell alone has quotes, and not for the sake of a comma in it."""
    return bool(re.fullmatch(r'\s*"[^",]+"[\s,;|][^"]*\d[^"]*', line))


def _starts_with_labels(lines: list[str], start: int, dialect: Dialect) -> bool:
    """Whether the line above, which is one cell short, is a header and not a title."""
    labels, width = first_cells(lines, start, dialect), len(dialect.split(lines[start]))
    if is_quoted_label(lines[start]) or not any(map(is_number, labels)):
        return True
    # pandas prints a header to the right of its labels.
    indented = lines[start - 1].startswith("  ") and not lines[start].startswith("  ")
    if not are_row_labels(labels) or len(labels) < 2 or (width == 2 and not indented):
        return False
    if dialect.delimiter is None and not indented:
        if not re.fullmatch(r"([^\W\d][\w.]*+ *)+", lines[start - 1]):
            return False
        raise ValueError(
            f"line {start}: this may be a title, or R's header with no name above the row numbers; "
            "start a title with #, or add a name for the first column"
        )
    return True


def _is_frame_header(cells: list[str], below: list[str]) -> bool:
    """Whether this is what pandas writes above unnamed columns: ,0,1,2."""
    sure = len(cells) > 2 or (len(cells) == 2 and re.match(r"0[,;\t]", "".join(below)))
    return bool(sure) and cells == ["", *map(str, range(len(cells) - 1))]


def _refuse_damaged(above: Row, width: int, numeric: list[int], dialect: Dialect) -> None:
    """A first row with a typo in it must not vanish as a header."""
    number, cells = above
    if width == 1 and dialect.delimiter is None:
        cells = [" ".join(cells)]
    own = [cells[at] for at in numeric if at < len(cells) and cells[at]]
    like = sum(is_number(cell) or bool(_TYPO.fullmatch(cell)) for cell in own)
    # In a title such as "Scan 12", a space is no sign of a table.
    mistyped = filled(cells) == width and 2 * like >= max(len(own) + (not dialect.delimiter), 1)
    worded = sum(map(is_number, cells)) >= max(width, filled(cells) // 2 + 1)
    if mistyped or worded:
        cell = next(cell for cell in (*own, *cells) if not is_number(cell))
        raise ValueError(
            f"line {number}: {cell!r} is not a number, though the line looks like data; "
            "correct it, or start the line with # if it is a header"
        )
