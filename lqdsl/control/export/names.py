"""Users' names as identifiers of C and C++, and as text in comments."""

import re
import unicodedata
from collections.abc import Iterable

from lqdsl.errors import ModelError
from lqdsl.model.data.checks import brief

# The keywords of C and C++, and the macros in lower or mixed case of common headers and compilers.
_TAKEN = """
alignas alignof and and_eq asm assert auto bitand bitor bool break case catch char char8_t char16_t char32_t class
co_await co_return co_yield compl complex concept const const_cast consteval constexpr constinit continue decltype
default delete do double dynamic_cast else enum errno explicit export extern false far float for friend goto i386 if
imaginary inline int interface linux long math_errhandling mutable namespace near new noexcept noreturn not not_eq
nullptr operator or or_eq private protected public register reinterpret_cast requires restrict return short signed
sizeof static static_assert static_cast stderr stdin stdout struct switch template this thread_local throw true try
typedef typeid typename typeof typeof_unqual union unix unsigned using virtual void volatile wchar_t while xor xor_eq
I NULL EOF NAN INFINITY BUFSIZ EDOM ERANGE PI DEBUG NDEBUG TRUE FALSE HUGE_VAL RAND_MAX M_PI M_E
"""
_HEADERS = ("math", "stddef", "stdint", "stdio", "stdlib", "string", "time", "float", "limits", "features")
_LONGEST = 40  # of a name, so that its functions stay within the 63 characters that C tells apart


def checked_prefix(name: object) -> str:
    """The name of an export, which starts each of its identifiers and names its files."""
    if not isinstance(name, str) or not re.fullmatch(rf"[A-Za-z][A-Za-z0-9_]{{0,{_LONGEST - 1}}}", name):
        raise ModelError(
            f"name must be a letter and then up to {_LONGEST - 1} letters, digits or underscores, but is {brief(name)}"
        )
    if name.lower() in _HEADERS:
        raise ModelError(f"name = {name!r} would hide the standard header {name.lower()}.h")
    return name


def identifiers(names: Iterable[str], reserved: Iterable[str] = ()) -> list[str]:
    """A valid and distinct identifier for each. A name that is one already stays as it is."""
    names, taken = list(names), {*_TAKEN.split(), *reserved}
    plain = [_identifier(name) for name in names]
    found = {name: name for name, own in zip(names, plain, strict=True) if own == name and name not in taken}
    for name, own in zip(names, plain, strict=True):
        if name not in found:
            options = [own, f"{own}_", *(f"{own}_{count}" for count in range(2, len(names) + 3))]
            found[name] = next(each for each in options if each not in taken and each not in found.values())
    return [found[name] for name in names]


def _identifier(name: str) -> str:
    if re.fullmatch(r"[A-Za-z]\w{0,59}", name, re.ASCII) and "__" not in name:
        return name
    spelt = ""
    for letter in unicodedata.normalize("NFKD", name):
        words = unicodedata.name(letter, "").split()
        spelt += (
            words[-1].lower() if words[:1] == ["GREEK"] else "" if unicodedata.combining(letter) else letter
        )
    word = re.sub(r"[^A-Za-z0-9]+", "_", spelt).strip("_")[:_LONGEST].rstrip("_")
    return word if word[:1].isalpha() else f"value_{word}".rstrip("_")


def as_comment(text: str) -> str:
    """On one line of ASCII, with nothing that ends a comment, starts one, or is a trigraph."""
    text = text.encode("unicode_escape").decode("ascii")
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)
