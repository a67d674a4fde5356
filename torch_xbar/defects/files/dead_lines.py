"""Reads a file that only lists dead rows or columns, as a list in which each entry is a whole line."""

import re
from collections.abc import Sequence

from ..cells import Line, Source
from ..states import Notation, parse_word
from .delimited import is_comment
from .lists import PLAIN_HEADINGS, CellList, cell_list

_DEAD = r"(?:dead|open|broken|bad|failed|faulty)"
_ROW, _COLUMN = "row|wl|word[ _-]?line", "col|column|bl|bit[ _-]?line"
_AXIS = rf"(?:{_DEAD}[ _-]*)?(?:({_ROW})|{_COLUMN})s?(?:[ _-]*(?:index|number|id))?"
_NUMBERS = r"\d+(?:\.\d*)?(?:e\+?\d\d?)?(?:-\d+)?"
# "row 3", "dead columns: 2, 7-9" or "BL,4,open"
_ENTRY = re.compile(
    rf"{_AXIS}[\s,;|:=]*({_NUMBERS}(?:[\s,;|]+{_NUMBERS})*|none)[\s,;|]*([a-z][a-z _-]*)?[\s,;|]*"
)
_STATE = re.compile(r"state|status|fault|defect|type")
_MOST_LINES = 1 << 14  # more than any crossbar has

Entry = tuple[int, bool, str, str]  # the file's line, whether it is of rows, their numbers, and their state


def dead_lines(source: Source, texts: Sequence[str], notation: Notation) -> CellList | None:
    """Returns None if the file is anything else.

    It is either a table headed "dead rows", "dead columns" or both, or has an entry such as "row 3" on each
    line. Lines are open, unless a state stands beside them.
    """
    if len(texts) > _MOST_LINES:
        return None
    kept = ((number, text) for number, text in enumerate(texts, 1) if not is_comment(text))
    lines = [
        (number, text.replace('"', "").lower().rstrip()) for number, text in kept if text.strip(' \t,;|"')
    ]
    if (entries := _under_headings(source, lines)) is None and (entries := _one_a_line(lines)) is None:
        return None
    listed: list[Line] = []
    for number, is_row, numbers, state in entries:
        state = "open" if re.fullmatch(rf"{_DEAD}|", state) else state
        for span in re.findall(_NUMBERS, numbers):
            first, _, last = span.partition("-")
            indices = range(int(float(first)), int(float(last or first)) + 1)
            if float(first) % 1 or not indices or indices.stop - indices.start > _MOST_LINES - len(listed):
                raise source.error(number, f"{span!r} is not a span of lines, such as 7-9, or one's number")
            listed += [
                Line(number, [str(at), "*", state] if is_row else ["*", str(at), state]) for at in indices
            ]
    seen = set()
    for number, (row, col, _) in listed:
        if (row, col) in seen:
            raise source.error(
                number, "a line is listed again; give lines' numbers, and not a 0 or 1 for each"
            )
        seen.add((row, col))
    return cell_list(source, 0, PLAIN_HEADINGS, listed, notation)


def _is_state(text: str) -> bool:
    return bool(re.fullmatch(_DEAD, text)) or parse_word(text) is not None


def _one_a_line(lines: list[tuple[int, str]]) -> list[Entry] | None:
    matches = [
        (number, text, _ENTRY.fullmatch(text.lstrip(" \t,;|")) if len(text) < 1000 else None)
        for number, text in lines
    ]
    first = next((place for place, (*_, match) in enumerate(matches) if match), None)
    # Above the entries may be a title, but nothing that could be a cell.
    if first is None or any(re.match(r"\W*\d", text) for _, text, _ in matches[:first]):
        return None
    entries = []
    for number, _, match in matches[first:]:
        if match is None or not _is_state(state := (match[3] or "").strip()):
            return None
        # "row 1, 5, 7" is more likely a labelled row of a grid, and "rows 8" and "cols 8" its size.
        count, is_dead = len(re.findall(_NUMBERS, match[2])), re.match(_DEAD, match[0])
        if not is_dead and (count > 1) != bool(re.match(r"[a-z _-]*s\b", match[0])):
            return None
        entries.append((number, bool(match[1]), match[2], state))
    return entries


def _under_headings(source: Source, lines: list[tuple[int, str]]) -> list[Entry] | None:
    start = next(
        (place for place, (_, text) in enumerate(lines) if re.match(r"[\s,;|]*\d", text)), len(lines)
    )
    for place in range(start - 1, max(-1, start - 4), -1):
        if (entries := _under(source, lines[place][1], lines[place + 1 :])) is not None:
            return entries
    return None


def _under(source: Source, header: str, lines: list[tuple[int, str]]) -> list[Entry] | None:
    delimiter = next((each for each in "\t;|," if each in header), None)

    def split(text: str) -> list[str]:
        return [cell.strip() for cell in text.split(delimiter)] if delimiter else text.split()

    header = header.rstrip(" :")
    names = [header] if re.fullmatch(_AXIS, header) else split(header)
    axes = {place: match for place, name in enumerate(names) if (match := re.fullmatch(_AXIS, name))}
    state = next((place for place, name in enumerate(names) if _STATE.fullmatch(name)), None)
    # "row" beside "col" is a cell's place, and beside a reading it is one of a run of values.
    is_dead = all(re.match(_DEAD, match[0]) for match in axes.values())
    is_alone = len(axes) == 1 and sum(map(bool, names)) == 1 + (state is not None)
    if not axes or not (is_dead or is_alone) or 1 < len(axes) < sum(map(bool, names)):
        return None
    # Above another header or a grid, it is only a title.
    counts = [len(re.findall(r"\d+[^\s,;|]*", text)) for _, text in lines]
    if lines and (not counts[0] or (len(names) == 1 < len(lines) and min(counts) > 1)):
        return None
    is_plural = all(match[0].endswith("s") for match in axes.values())
    if (
        len(axes) > 1
        and not is_plural
        and lines
        and all(sum(map(bool, split(text))) > 1 for _, text in lines)
    ):
        cause = "each line could be one cell, or a dead row and a dead column"
        raise source.error(lines[0][0], f"{cause}; head them row, col, state, or dead rows, dead columns")
    entries = []
    for number, text in lines:
        if len(names) == 1 and (section := re.fullmatch(_AXIS, text.rstrip(" :"))):
            axes = {0: section}
            continue
        cells = [text] if len(names) == 1 else split(text)
        if len(axes) > 1 and len(cells) < len(names) and not delimiter:
            return None  # spaces cannot tell which column is blank
        cells += [""] * len(names)
        word = "" if state is None else cells[state]
        for place, axis in axes.items():
            cell = re.sub(r"^(nan|n/?a|none|-)$", "", cells[place])  # data frames pad the shorter list so
            if re.fullmatch(rf"[\s,;|]*(?:{_NUMBERS}(?:[\s,;|]+|$))*", cell) and _is_state(word):
                entries.append((number, bool(axis[1]), cell, word))
            elif is_dead:
                raise source.error(number, f"{text!r} does not give the numbers of dead lines")
            else:
                return None
    return entries
