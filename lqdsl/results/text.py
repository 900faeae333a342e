"""Users' names as plain text, wherever they are shown."""

import html

from lqdsl.errors import printable

_FORMULA_STARTS = ("=", "+", "-", "@")


def for_html(text: str) -> str:
    """Text that is no markup. Each dollar gets an element of its own, so that notebooks find no TeX."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def for_plot(text: str) -> str:
    """A label that Matplotlib neither reads as TeX nor, for a leading underscore, drops from a legend."""
    label = printable(text).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def for_spreadsheet(text: str) -> str:
    """A cell that is no formula: an apostrophe goes before anything that starts like one."""
    cell = printable(text)
    return f"'{cell}" if cell.lstrip().startswith(_FORMULA_STARTS) else cell
