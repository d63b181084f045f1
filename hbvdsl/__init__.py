"""A language and compiler for disease models. The names in `__all__` are the public API."""

import importlib
from typing import Any

# Imported on first use, so that commands which need no JAX start at once.
_HOMES = {
    "load": "hbvdsl.api.loading",
    "Model": "hbvdsl.api.module",
    "HbvError": "hbvdsl.diagnostics",
    "HbvWarning": "hbvdsl.diagnostics",
    "fit": "hbvdsl.api.fits",
    "load_fit": "hbvdsl.api.fits",
    "loo": "hbvdsl.api.fits",
    "forecast": "hbvdsl.api.forecasts",
    "compare": "hbvdsl.api.comparisons",
    "optimise": "hbvdsl.economics.optimise",
    "use_scheduler": "hbvdsl.execution.cluster",
    "influence": "hbvdsl.inference.influence",
    "write_demography": "hbvdsl.data.demography",
    "r0": "hbvdsl.reproduction",
    "SSPRK104": "hbvdsl.engines.ode.ssprk",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hbvdsl' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
