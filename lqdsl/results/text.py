"""Users' names as plain text, wherever they are shown."""

import html
import unicodedata

# Controls, lone surrogates, unassigned code points, and line and paragraph separators.
_UNPRINTABLE = frozenset({"Cc", "Cs", "Cn", "Zl", "Zp"})
_DIRECTION_OVERRIDES = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")
_FORMULA_STARTS = ("=", "+", "-", "@")


def printable(text: str) -> str:
    """One line that a terminal shows as it is: control characters become escapes such as ``\\x1b``."""
    if text.isprintable():
        return text
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in _UNPRINTABLE or character in _DIRECTION_OVERRIDES
        else character
        for character in text
    )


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
