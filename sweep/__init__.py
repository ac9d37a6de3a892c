"""Parameter sweeps for queues whose customers run out of patience.

The names below are the whole public interface. Each loads on first use, so that the command line
starts without JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sweep.errors import StudyError
from sweep.release import __version__ as __version__

if TYPE_CHECKING:
    from sweep.analysis.calibration import calibrate
    from sweep.analysis.exporting import export
    from sweep.analysis.fitting import Fit, fit
    from sweep.analysis.kernel_functions import kernel
    from sweep.analysis.laws import Law, law
    from sweep.analysis.plotting import plot
    from sweep.analysis.sensitivity import sensitivity
    from sweep.analysis.training import training_data
    from sweep.analysis.training.rows import TrainingData
    from sweep.running import run
    from sweep.storage.datasets import open

__all__ = [
    "Fit",
    "Law",
    "StudyError",
    "TrainingData",
    "calibrate",
    "export",
    "fit",
    "kernel",
    "law",
    "open",
    "plot",
    "run",
    "sensitivity",
    "training_data",
]

_MODULES = {
    "Fit": "analysis.fitting",
    "Law": "analysis.laws",
    "TrainingData": "analysis.training",
    "calibrate": "analysis.calibration",
    "export": "analysis.exporting",
    "fit": "analysis.fitting",
    "kernel": "analysis.kernel_functions",
    "law": "analysis.laws",
    "open": "storage.datasets",
    "plot": "analysis.plotting",
    "run": "running",
    "sensitivity": "analysis.sensitivity",
    "training_data": "analysis.training",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'sweep' has no attribute {name!r}")
    return getattr(import_module(f"sweep.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
