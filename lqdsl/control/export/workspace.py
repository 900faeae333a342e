"""The workspace of an export as a ``ctypes`` structure, read from its one definition in ``c/mpc.h``."""

import ctypes
import re
from typing import Any

import numpy as np

from lqdsl.control.export.ctables import CTables
from lqdsl.control.export.source import plain_source


def workspace_type(tables: CTables) -> type[ctypes.Structure]:
    """It has the size and the fields that the header's has."""
    real = ctypes.c_float if tables.real is np.float32 else ctypes.c_double
    types: dict[str, Any] = {"int": ctypes.c_int, "mpc_real": real, "unsigned char": ctypes.c_ubyte}
    types["mpc_condition"] = ctypes.c_ushort * 4
    text = re.sub(r"/\*.*?\*/", "", plain_source("mpc.h"), flags=re.DOTALL)
    body, fields = re.findall(r"\{([^{}]*)\} mpc_workspace", text)[0], []
    for kind, members in re.findall(rf"({'|'.join(types)}) ([^;]*);", body):
        for member, size in re.findall(r"(\w+)(?:\[(.*?)\])?", members):
            terms = [
                int(tables.public[term[4:]] if term[:4] == "MPC_" else term)
                for term in size.split(" + ")
                if term
            ]
            fields.append((member, types[kind] * sum(terms) if size else types[kind]))
    return type("Workspace", (ctypes.Structure,), {"_fields_": fields})
