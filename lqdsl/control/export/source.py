"""The two files: the plain sources in ``c/``, joined, with the generated sizes and tables in their places."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from lqdsl.arrays import Floats
from lqdsl.control.export.ctables import CTables
from lqdsl.control.export.names import as_comment

_COLUMNS = 120


@attrs.frozen(eq=False)
class ParameterField:
    """A parameter in the struct: its name, its identifier there, its declared value, and the labels of its entries."""

    name: str
    identifier: str
    value: Floats
    labels: tuple[str, ...]


def plain_source(file: str) -> str:
    """One of the files in ``c/``."""
    return resources.files(__package__).joinpath("c", file).read_text(encoding="ascii")


def _joined(file: str, name: str, generated: Mapping[str, str]) -> str:
    """The file with the export's name for "mpc", and with each file that it includes in place, but for its header."""

    def included(match: re.Match[str]) -> str:
        if match[1] == "mpc.h":
            return f'#include "{name}.h"\n'
        return (generated.get(match[1]) or _joined(match[1], name, generated)) + "\n"

    text = re.sub(
        r"\b(mpc|MPC)_", lambda match: f"{name if match[1] == 'mpc' else name.upper()}_", plain_source(file)
    )
    return re.sub(r'^#include "(.+)"\n+', included, text, flags=re.MULTILINE)


def _literal(value: Any) -> str:
    if value.dtype.names:
        return "{" + ", ".join(_literal(value[key]) for key in value.dtype.names) + "}"
    if value.ndim:
        return "{" + ", ".join(map(_literal, value)) + "}"
    if value.dtype.kind != "f" or (abs(value) < 1e4 and value == int(value)):
        return str(int(value))
    digits = np.format_float_scientific(value, trim="-") if not 1e-3 < abs(value) < 1e4 else str(value)
    return f"{digits}f" if value.dtype == np.float32 else digits


def _table(name: str, kind: str, values: NDArray[Any]) -> str:
    shape, items = "".join(f"[{size}]" for size in values.shape), list(map(_literal, values))
    if values.ndim == 1 and not values.dtype.names:
        items = [", ".join(items)]
    lines = [
        textwrap.fill(
            f"{item},", _COLUMNS, initial_indent=" " * 4, subsequent_indent=" " * 5, break_on_hyphens=False
        )
        for item in items
    ]
    return "\n".join([f"static const {kind} {name}{shape} = {{", *lines, "};"])


def _enum(values: Mapping[str, int], prefix: str = "") -> str:
    items = " ".join(f"{prefix}{key}={int(value)}," for key, value in values.items()).rstrip(",")
    return (
        "enum {\n"
        + textwrap.indent(textwrap.fill(items, _COLUMNS - 30), " " * 4).replace("=", " = ")
        + "\n};"
    )


def _block(lines: Sequence[str]) -> str:
    return "/* " + "\n * ".join(map(as_comment, lines)).replace(" \n", "\n") + "\n */\n"


def header_of(name: str, tables: CTables, fields: Sequence[ParameterField], about: Sequence[str]) -> str:
    """``about`` has the lines of its first comment."""
    real = "float" if tables.real is np.float32 else "double"
    members = []
    for field in fields:
        shape = "".join(f"[{size}]" for size in field.value.shape)
        remark = f"Parameter '{field.name}'" + (f", for {', '.join(field.labels)}" if field.labels else "")
        members.append(f"    {name}_real {field.identifier}{shape}; /* {as_comment(remark)} */")
    public, prefix = dict(tables.public), f"{name.upper()}_"
    own = {key: public.pop(key) for key in ("STATES", "INPUTS", "MEASUREMENTS", "ITERATIONS")}
    sizes = [
        f"typedef {real} {name}_real;\n",
        f"/* The sizes of the state, of u and of y; and the max_iterations that {name}_init sets. */",
        _enum(own, prefix) + "\n",
        "/* The sizes of the workspace. */",
        _enum(public, prefix) + "\n",
        "typedef struct {",
        *(members or [f"    {name}_real unused; /* the problem has no parameter but its start */"]),
        f"}} {name}_parameters;\n",
    ]
    return _block(about) + _joined("mpc.h", name, {"sizes.h": "\n".join(sizes)})


def source_of(name: str, tables: CTables, fields: Sequence[ParameterField]) -> str:
    """The tables and the solver."""
    real = np.dtype(tables.real)
    bits, suffix = 8 * real.itemsize, "f" * (real == np.float32)
    defaults = ", ".join(_literal(field.value.astype(real)[()]) for field in fields) or "0"
    parts = [
        "/* ---- The sizes and tables of this controller ---- */\n",
        f"typedef uint{bits}_t bits;\n#define SQRT sqrt{suffix}\n#define FABS fabs{suffix}\n",
        _enum(tables.counts) + "\n",
        *(
            f"static const real {key} = {_literal(real.type(value))};"
            for key, value in tables.numbers.items()
        ),
        *("\n" + _table(key, kind, values) for key, (kind, values) in tables.arrays.items()),
        f"\nconst {name}_parameters {name}_defaults = {{",
        textwrap.fill(
            defaults, _COLUMNS, initial_indent=" " * 4, subsequent_indent=" " * 4, break_on_hyphens=False
        ),
        "};\n",
    ]
    about = [f"Written by lqdsl. {name}.h describes the controller. Only the sizes and tables are generated."]
    return _block(about) + _joined("mpc.c", name, {"tables.h": "\n".join(parts)})
