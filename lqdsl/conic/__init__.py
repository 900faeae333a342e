"""The boundary between lqdsl and its solvers. It knows no control theory."""

from lqdsl.arrays import Floats
from lqdsl.conic.backend import Availability, Backend, BackendOptions, Capabilities
from lqdsl.conic.discovery import BackendInfo, get_backend, list_backends
from lqdsl.conic.prepared import Prepared
from lqdsl.conic.program import Cones, ConicProgram
from lqdsl.conic.result import ConicResult, Status
from lqdsl.errors import BackendUnavailableError, ModelError, SolverError

__all__ = [
    "Availability",
    "Backend",
    "BackendInfo",
    "BackendOptions",
    "BackendUnavailableError",
    "Capabilities",
    "Cones",
    "ConicProgram",
    "ConicResult",
    "Floats",
    "ModelError",
    "Prepared",
    "SolverError",
    "Status",
    "get_backend",
    "list_backends",
]
