"""Finding backends through their entry points, and choosing among them."""

import functools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import attrs

from lqdsl.conic.backend import Availability, Backend, Capabilities
from lqdsl.conic.program import ConicProgram
from lqdsl.errors import BackendUnavailableError, ModelError, SolverError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

GROUP = "lqdsl.backends"


@attrs.frozen
class BackendInfo:
    """One registered backend. ``capabilities`` is ``None`` if its entry point does not load."""

    name: str
    availability: Availability
    capabilities: Capabilities | None


@functools.cache
def _entry_points() -> Mapping[str, "EntryPoint"]:
    from importlib.metadata import entry_points

    return {point.name: point for point in entry_points(group=GROUP)}


def _load(name: str) -> Backend | Availability:
    """The registered backend with its default options, or why it does not load."""
    point = _entry_points()[name]
    try:
        backend = point.load()()
        if not isinstance(backend, Backend) or not isinstance(backend.capabilities, Capabilities):
            raise TypeError("it does not follow the Backend protocol")
    except (Exception, SystemExit) as error:  # a stranger's package must not take the others down
        return Availability(
            reason=f"its entry point {point.value} does not load ({type(error).__name__}: {error})",
            remedy="reinstall or remove the package that provides it",
        )
    return backend


def _availability(backend: Backend | Availability) -> Availability:
    if isinstance(backend, Availability):
        return backend
    try:
        return backend.availability()
    except Exception as error:
        return Availability(reason=f"its availability check failed ({error})", remedy="reinstall it")


@functools.cache
def _by_priority() -> tuple[Backend, ...]:
    loaded = [backend for name in sorted(_entry_points()) if isinstance(backend := _load(name), Backend)]
    return tuple(sorted(loaded, key=lambda backend: -backend.capabilities.priority))


def list_backends() -> list[BackendInfo]:
    """Every registered backend, whether it can run or not."""
    _entry_points.cache_clear()
    _by_priority.cache_clear()
    loaded = {name: _load(name) for name in sorted(_entry_points())}
    return [
        BackendInfo(name, _availability(found), found.capabilities if isinstance(found, Backend) else None)
        for name, found in loaded.items()
    ]


def get_backend(backend: str | Backend) -> Backend:
    """The backend of that name, or the object itself, once it is known to be available."""
    if isinstance(backend, str):
        if backend not in _entry_points():
            _entry_points.cache_clear()  # it may have been installed since the last look
        if backend not in _entry_points():
            known = ", ".join(sorted(_entry_points())) or "none (is lqdsl installed?)"
            raise BackendUnavailableError(f"unknown backend {backend!r}; the known ones are: {known}")
        name, found = backend, _load(backend)
    elif isinstance(backend, Backend) and not isinstance(backend, type):
        name, found = backend.name, backend
    else:
        raise ModelError(f"backend must be a name, a backend object or None, not {backend!r}")
    state = _availability(found)
    if isinstance(found, Availability) or not state.available:
        raise BackendUnavailableError(
            f"backend {name!r} is unavailable: {state.reason}. Remedy: {state.remedy}"
        )
    return found


def dense_backend() -> Backend | None:
    """The best available one among those that work on dense matrices."""
    dense = (backend for backend in _by_priority() if backend.capabilities.dense)
    return next((backend for backend in dense if _availability(backend).available), None)


def candidates(program: ConicProgram, chosen: Backend | None) -> Iterator[Backend]:
    """The backends to try on a program, best first. One that the user chose is never replaced."""
    if chosen is not None:
        refusal = chosen.capabilities.refusal(program)
        if refusal is not None:
            raise SolverError(f"backend {chosen.name!r} cannot solve this: {refusal}. Use backend='clarabel'")
        yield chosen
        return
    found = False
    for backend in _by_priority():
        if backend.capabilities.refusal(program) is None and _availability(backend).available:
            found = True
            yield backend
    if not found:
        raise BackendUnavailableError(
            f"no available backend takes {program!r}; run `lqdsl backends` to see why"
        )
