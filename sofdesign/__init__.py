"""Static and fixed-order output feedback design, u = +K y.

Only the names exported here, and by `solver`, `compleib` and `models`, are public. They load on first use,
so that importing the package, and the command line's help, stay fast.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import compleib as compleib
    from . import models as models
    from . import solver as solver
    from .analysis.region import Region as Region
    from .benchmark.api import bench as bench
    from .plant.controller import PID as PID
    from .plant.files import load_plant as load_plant
    from .plant.plant import Plant as Plant
    from .plotting.convergence import plot_convergence as plot_convergence
    from .proofs.certificate import Certificate as Certificate
    from .solver import TooLargeError as TooLargeError
    from .synthesis.api import minimize_abscissa as minimize_abscissa
    from .synthesis.api import minimize_h2 as minimize_h2
    from .synthesis.api import minimize_hinf as minimize_hinf
    from .synthesis.api import stabilize as stabilize
    from .synthesis.api import synthesize as synthesize
    from .synthesis.design import Design as Design
    from .synthesis.design import Status as Status
    from .synthesis.design import Step as Step
    from .synthesis.formulate import Formulation as Formulation
    from .synthesis.formulate import formulate as formulate
    from .synthesis.goals import H2 as H2
    from .synthesis.goals import LQ as LQ
    from .synthesis.goals import Abscissa as Abscissa
    from .synthesis.goals import GainNorm as GainNorm
    from .synthesis.goals import Hinf as Hinf
    from .synthesis.goals import Poles as Poles
    from .synthesis.goals import StabilityRadius as StabilityRadius
    from .synthesis.goals import StableController as StableController
    from .synthesis.intervals import stabilizing_intervals as stabilizing_intervals
    from .synthesis.report import Report as Report
    from .synthesis.report import verify as verify
    from .synthesis.storage import load_design as load_design

_MODULES = ("compleib", "models", "solver")
_EXPORTS = {
    "analysis.region": ("Region",),
    "benchmark.api": ("bench",),
    "plant.files": ("load_plant",),
    "plant.plant": ("Plant",),
    "plant.controller": ("PID",),
    "plotting.convergence": ("plot_convergence",),
    "proofs.certificate": ("Certificate",),
    "solver": ("TooLargeError",),
    "synthesis.api": ("minimize_abscissa", "minimize_h2", "minimize_hinf", "stabilize", "synthesize"),
    "synthesis.design": ("Design", "Status", "Step"),
    "synthesis.formulate": ("Formulation", "formulate"),
    "synthesis.goals": ("H2", "LQ", "Abscissa", "GainNorm", "Hinf", "Poles", "StabilityRadius", "StableController"),
    "synthesis.intervals": ("stabilizing_intervals",),
    "synthesis.storage": ("load_design",),
    "synthesis.report": ("Report", "verify"),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if not TYPE_CHECKING:
    __all__ = sorted([*_MODULES, *_HOMES])

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return importlib.import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
