"""Parameter sweeps for queues whose customers run out of patience.

The names below are the whole public interface. Each loads on first use, so that the command line
starts without JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sweep.errors import StudyError

if TYPE_CHECKING:
    from sweep.cube import open
    from sweep.exporting import export
    from sweep.fitting import fit
    from sweep.functions import kernel
    from sweep.plotting import plot
    from sweep.running import run
    from sweep.sobol import sensitivity
    from sweep.training import training_data

__version__ = "0.1.0"
__all__ = [
    "StudyError",
    "export",
    "fit",
    "kernel",
    "open",
    "plot",
    "run",
    "sensitivity",
    "training_data",
]

_HOMES = {
    "export": "exporting",
    "fit": "fitting",
    "kernel": "functions",
    "open": "cube",
    "plot": "plotting",
    "run": "running",
    "sensitivity": "sobol",
    "training_data": "training",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sweep' has no attribute {name!r}")
    return getattr(import_module(f"sweep.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
