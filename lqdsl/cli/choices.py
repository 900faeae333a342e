"""From flags to formulations."""

import enum
from collections.abc import Sequence
from typing import Any

from lqdsl.cli.failures import Exit, Failure
from lqdsl.errors import ModelError
from lqdsl.formulations import SOC, Certified, Discretized, EpsilonTightened, Formulation
from lqdsl.studies.comparison import DEFAULT_POINTS


class Kind(enum.StrEnum):
    """The values of ``--formulation``."""

    CERTIFIED = "certified"
    SOC = "soc"
    DISCRETIZED = "discretized"
    EPSILON = "epsilon"


# Each formulation's class, and the arguments of it that have a flag.
_CLASSES: dict[Kind, tuple[type[Formulation], tuple[str, ...]]] = {
    Kind.CERTIFIED: (Certified, ("tol", "time_limit")),
    Kind.SOC: (SOC, ("points", "norm_weight")),
    Kind.DISCRETIZED: (Discretized, ("points",)),
    Kind.EPSILON: (EpsilonTightened, ("points", "eps", "norm_weight")),
}
_DEFAULTS = {"points": DEFAULT_POINTS, "eps": "auto"}


def formulations(kinds: Sequence[Kind], settings: dict[str, Any]) -> list[Formulation]:
    """Each kind with the settings that it takes. A setting of ``None`` was not given.

    Raises:
        Failure: If a setting is invalid, or none of the kinds takes it.
    """
    given = {name: value for name, value in settings.items() if value is not None}
    for name in given:
        takers = [kind.value for kind, (_, names) in _CLASSES.items() if name in names]
        if not set(takers) & set(kinds):
            flag = "--" + name.replace("_", "-")
            raise Failure(Exit.USAGE, f"{flag} needs --formulation {' or '.join(takers)}")
    if given.get("eps", "auto") != "auto":
        try:
            given["eps"] = float(given["eps"])
        except ValueError:
            raise Failure(Exit.USAGE, f"--eps must be a number or 'auto', not {given['eps']!r}") from None
    values = {**_DEFAULTS, **given}
    try:
        return [
            build(**{name: values[name] for name in names if name in values})
            for build, names in (_CLASSES[kind] for kind in kinds)
        ]
    except ModelError as error:
        raise Failure(Exit.USAGE, str(error)) from None
