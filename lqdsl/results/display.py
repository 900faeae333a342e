"""Cells of text, laid out by Rich for the terminal's width, or as HTML."""

import io
from collections.abc import Sequence

import attrs
from rich import box
from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from lqdsl.errors import printable
from lqdsl.results.text import for_html

_RULED = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)  # a line below the headings
_GAP = 2  # between columns: the box's divider and one of padding
_NARROWEST_TEXT = 20  # narrower columns of text wrap too often to be read
_NARROWEST = 20  # of a terminal


@attrs.frozen
class Stack:
    """One column.

    Attributes:
        numeric: Whether its cells are numbers, which align right and do not wrap.
        starts_block: Whether a table that is too wide is split before it.
    """

    heading: str
    cells: Sequence[str]
    numeric: bool
    starts_block: bool = False

    @property
    def widest(self) -> int:
        """The columns of a terminal that its cells, and each word of its heading, take."""
        return max(cell_len(printable(text)) for text in [*self.cells, *self.heading.split(), " "])

    @property
    def least(self) -> int:
        """The same once long text is wrapped."""
        return self.widest if self.numeric else min(self.widest, _NARROWEST_TEXT)


def _width() -> int:
    return max(Console().width, _NARROWEST)


def _text(text: str) -> Text:
    return Text(printable(text), overflow="fold")


def _render(item: RenderableType) -> str:
    sheet = io.StringIO()
    plain = Console(
        file=sheet, width=_width(), height=25, color_system=None, force_jupyter=False, legacy_windows=False
    )
    plain.print(item)
    return "\n".join(line.rstrip() for line in sheet.getvalue().splitlines())


def paragraph(text: str) -> str:
    """The text wrapped to the terminal's width, with its later lines indented."""
    lines = _text(text).wrap(Console(), _width() - 2)
    return "\n  ".join(line.plain.rstrip() for line in lines)


def as_list(entries: Sequence[tuple[str, str]]) -> str:
    """Indented labels, each with a text that wraps beside it."""
    grid = Table.grid(padding=(0, 0, 0, 2), pad_edge=True, collapse_padding=False)
    grid.add_column(no_wrap=True)
    grid.add_column(overflow="fold")
    for entry in entries:
        grid.add_row(*map(_text, entry))
    return _render(grid)


def _fits(widths: Sequence[int], room: int) -> bool:
    return sum(widths) + _GAP * (len(widths) - 1) <= room


def _block(stacks: Sequence[Stack], room: int) -> str:
    """Headings wrap first, and then the longest text."""
    roomy = _fits([max(stack.widest, cell_len(printable(stack.heading))) for stack in stacks], room)
    table = Table(box=_RULED, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for stack in stacks:
        table.add_column(_text(stack.heading), justify="right" if stack.numeric else "left", overflow="fold")
        if not roomy:
            table.columns[-1].max_width = stack.widest
            table.columns[-1].width = stack.widest if stack.least == stack.widest <= room else None
    for row in zip(*(stack.cells for stack in stacks), strict=True):
        table.add_row(*map(_text, row))
    return _render(table)


def as_text(stacks: Sequence[Stack], repeated: int = 1) -> str:
    """A table with nothing cut off. Columns that do not fit go below, after the first ``repeated`` again."""
    room, blocks = _width(), [list(stacks[:1])]
    crowded = not _fits([stack.widest for stack in stacks], room)
    for index, stack in enumerate(stacks[1:], start=1):
        split = crowded and stack.starts_block and index > repeated
        if split or not _fits([each.least for each in [*blocks[-1], stack]], room):
            keys = list(stacks[: min(repeated, index)])
            while keys and not _fits([each.least for each in [*keys, stack]], room):
                keys.pop()
            blocks.append(keys)
        blocks[-1].append(stack)
    return "\n\n".join(_block(block, room) for block in blocks if block)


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
