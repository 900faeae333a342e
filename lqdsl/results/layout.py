"""Cells of text, laid out for a terminal or as HTML."""

import textwrap
import unicodedata
from collections.abc import Sequence

import attrs

from lqdsl.results.text import for_html, printable

WIDTH = 110
_GAP = "  "
_NARROWEST_TEXT = 24  # narrower columns of text wrap too often to be read


@attrs.frozen
class Stack:
    """One column.

    Attributes:
        numeric: Whether its cells are numbers, which align right.
        starts_block: Whether a table that is too wide is split before it.
    """

    heading: str
    cells: Sequence[str]
    numeric: bool
    starts_block: bool = False


def paragraph(text: str, indent: str = "  ") -> str:
    """The text wrapped to the terminal's width, with its later lines indented."""
    return textwrap.fill(printable(text), WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def _width(text: str) -> int:
    """The columns of a terminal that the text takes: none for an accent, two for an ideogram."""
    if text.isascii():
        return len(text)
    letters = [letter for letter in text if unicodedata.category(letter) not in ("Mn", "Me", "Cf")]
    return sum(2 if unicodedata.east_asian_width(letter) in ("W", "F") else 1 for letter in letters)


def _wrap(text: str, width: int, indent: str) -> list[str]:
    lines, letters = [text], width
    while letters > len(indent) and max(map(_width, lines)) > width:
        lines = textwrap.wrap(text, letters, subsequent_indent=indent, break_on_hyphens=False) or [""]
        letters -= 1
    return lines


def _total(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _content_width(stack: Stack) -> int:
    return max(map(_width, [*stack.cells, *stack.heading.split(), " "]))


def _fit(stacks: Sequence[Stack]) -> list[int]:
    """The columns' widths. Headings wrap first; then the widest text, if that makes the table fit."""
    content = list(map(_content_width, stacks))
    roomy = [max(width, _width(stack.heading)) for width, stack in zip(content, stacks, strict=True)]
    if _total(roomy) <= WIDTH:
        return roomy
    widths = [min(width, WIDTH // 2) for width in content]
    text = [index for index, stack in enumerate(stacks) if not stack.numeric]
    narrow = list(widths)
    while _total(narrow) > WIDTH:
        widest = max(text, key=narrow.__getitem__, default=None)
        if widest is None or narrow[widest] <= _NARROWEST_TEXT:
            return widths
        narrow[widest] -= 1
    return narrow


def _lines(cells: Sequence[str], stacks: Sequence[Stack], widths: Sequence[int], *, sink: bool) -> list[str]:
    """One row of the table, which may take several lines; ``sink`` aligns its cells at the bottom."""
    wrapped = [_wrap(cell, width, "" if sink else "  ") for cell, width in zip(cells, widths, strict=True)]
    height, columns = max(map(len, wrapped)), []
    for lines, stack, width in zip(wrapped, stacks, widths, strict=True):
        blank = [""] * (height - len(lines))
        padded = [(line, " " * (width - _width(line))) for line in (blank + lines if sink else lines + blank)]
        columns.append([pad + line if stack.numeric else line + pad for line, pad in padded])
    return [_GAP.join(parts).rstrip() for parts in zip(*columns, strict=True)]


def _block(stacks: Sequence[Stack], widths: Sequence[int]) -> str:
    lines = _lines([stack.heading for stack in stacks], stacks, widths, sink=True)
    lines.append(_GAP.join("-" * width for width in widths))
    for row in zip(*(stack.cells for stack in stacks), strict=True):
        lines += _lines(row, stacks, widths, sink=False)
    return "\n".join(lines)


def as_text(stacks: Sequence[Stack], repeated: int = 1) -> str:
    """A table with nothing cut off. Columns that do not fit go below, after the first ``repeated`` again."""
    if not stacks:
        return ""
    stacks = [
        attrs.evolve(stack, heading=printable(stack.heading), cells=list(map(printable, stack.cells)))
        for stack in stacks
    ]
    split = next((index for index, stack in enumerate(stacks) if stack.starts_block and index > repeated), 0)
    if split and _total(list(map(_content_width, stacks))) > WIDTH:
        parts = [stacks[:split], [*stacks[:repeated], *stacks[split:]]]
        return "\n\n".join(as_text(part, repeated) for part in parts)
    widths, blocks = _fit(stacks), [[0]]
    for index in range(1, len(stacks)):
        if _total([widths[column] for column in [*blocks[-1], index]]) > WIDTH:
            keys = list(range(min(repeated, index)))
            while keys and _total([widths[column] for column in [*keys, index]]) > WIDTH:
                keys.pop()
            blocks.append(keys)
        blocks[-1].append(index)
    return "\n\n".join(_block([stacks[i] for i in block], [widths[i] for i in block]) for block in blocks)


def as_html(stacks: Sequence[Stack]) -> str:
    """A table for a notebook."""

    def row(tag: str, cells: Sequence[str]) -> str:
        inner = "".join(
            f'<{tag} style="text-align: {"right" if stack.numeric else "left"}">{for_html(cell)}</{tag}>'
            for cell, stack in zip(cells, stacks, strict=True)
        )
        return f"<tr>{inner}</tr>"

    head = row("th", [stack.heading for stack in stacks])
    body = "\n".join(row("td", cells) for cells in zip(*(stack.cells for stack in stacks), strict=True))
    return f"<table>\n<thead>{head}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
