"""The kernel reads the tables of some cells' laws, gathered end to end."""

import numpy as np
import warp as wp

from kernels.distributions import Empirical, Exponential
from sim_gpu.events.loop.records import LawTable, Tables, blank
from sim_gpu.laws.quantiles import distinct
from sim_gpu.laws.tables import KNOTS, atoms_of, knots_of
from sim_gpu.network import Law


def _length(parts: list[np.ndarray]) -> int:
    return sum(map(len, parts))


class LawTables:
    """This class gathers tables on the host. The first is always the exponential law's."""

    def __init__(self, cells: np.ndarray) -> None:
        self.cells = cells
        self.knots: list[np.ndarray] = []
        self.atoms = [np.zeros(0, np.float32)]
        self.starts = [np.zeros(0, np.uint64)]
        self.guide = [np.zeros(0, np.int32)]
        self._add_knots(Exponential())

    def add(self, law: Law) -> np.ndarray:
        """Add a law's tables, and return a `LawTable` for each cell that says where its one is."""
        if isinstance(law, Exponential):
            return blank(LawTable, len(self.cells))
        return self._add_atoms(law) if isinstance(law, Empirical) else self._add_knots(law)

    def _add_knots(self, law: Law) -> np.ndarray:
        (laws, which), found = distinct(law, self.cells), blank(LawTable, len(self.cells))
        found["first_knot"] = _length(self.knots) + 2 * KNOTS * which
        self.knots.append(knots_of(laws).ravel())
        return found

    def _add_atoms(self, law: Empirical) -> np.ndarray:
        atoms, found = atoms_of(law), blank(LawTable, len(self.cells))
        found["first_guide"], found["guides"] = _length(self.guide), len(atoms.guide)
        found["first_stride"] = atoms.strides.max(initial=0)
        self.guide.append(atoms.guide + _length(self.atoms))
        self.atoms.append(atoms.values)
        self.starts.append(atoms.starts)
        return found

    def on(self, device: str) -> Tables:
        """Copy the tables to a device."""
        tables = Tables()
        for name in ("knots", "atoms", "starts", "guide"):
            setattr(tables, name, wp.array(np.concatenate(getattr(self, name)), device=device))
        return tables
