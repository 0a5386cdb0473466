"""The fastest loops over OpenDSS that we know: one compilation, then edits through its API.

A candidate is a list of (site, kW + j kvar) injections at three-phase buses. With frozen taps it is
fastest to park an idle generator at every site, which keeps the factorised matrix. With regulators
acting the matrix changes anyway, and moving a few generators is fastest.
"""

import os
from collections.abc import Sequence, Set
from pathlib import Path

import numpy as np

os.environ["OPENDSSDIRECT_PY_USE_NUMPY"] = "1"  # arrays in place of lists; read on import
import opendssdirect

Candidate = Sequence[tuple[int, complex]]

_KEEP_FACTORISATION = 2 | 0x10000000  # SolverOptions: a tap change patches the matrix in place


class Loop:
    """``moving`` is the number of generators to move, or 0 to park one at every site."""

    def __init__(
        self, master: Path, sites: Sequence[str], kv: float, frozen: bool, moving: int
    ) -> None:
        self.sites, self.moving, self.powered = sites, moving, set[int]()
        self.dss = dss = opendssdirect.NewContext()
        dss(f'Redirect "{master}"')
        dss("Set tolerance=1e-8 maxiterations=100 maxcontroliter=100")
        dss.Solution.Solve()
        self.base_taps = [] if frozen else [(r.Idx(), r.TapNumber()) for r in dss.RegControls]
        dss("Set controlmode=" + ("off" if frozen else "static"))
        for k, bus in enumerate([sites[0]] * moving if moving else sites):
            dss(f"New Generator.g{k} bus1={bus} kv={kv} kw=0 kvar=0 vminpu=0.9 vmaxpu=1.1")
        dss.YMatrix.SolverOptions(_KEEP_FACTORISATION)

    def solve(self, candidate: Candidate) -> tuple[float, np.ndarray]:
        """The loss in kW, and every node's voltage."""
        dss = self.dss
        (self._move if self.moving else self._park)(candidate)
        for index, tap in self.base_taps:
            dss.RegControls.Idx(index)
            dss.RegControls.TapNumber(tap)
        dss.Solution.Solve()
        loss = dss.Circuit.Losses()[0] / 1e3 if dss.Solution.Converged() else np.nan
        return loss, dss.Circuit.AllBusVolts()

    def switch(self, was_open: Set[str], opened: Set[str]) -> None:
        for line in was_open ^ opened:
            self.dss.Circuit.SetActiveElement(f"line.{line}")
            self.dss.CktElement.Enabled(line in was_open)

    def _move(self, candidate: Candidate) -> None:
        for generator, (site, power) in enumerate(candidate):
            self._set(generator, power)
            self.dss.Generators.Bus1(self.sites[site])

    def _park(self, candidate: Candidate) -> None:
        powers = dict.fromkeys(self.powered, 0j)
        for site, power in candidate:
            powers[site] = powers.get(site, 0j) + power
        for site, power in powers.items():
            self._set(site, power)
        self.powered = {site for site, _ in candidate}

    def _set(self, generator: int, power: complex) -> None:
        self.dss.Generators.Idx(generator + 1)
        self.dss.Generators.kW(power.real)
        self.dss.Generators.kvar(power.imag)  # after kW, which rescales it
