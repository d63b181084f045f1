"""The model that users hold."""

from __future__ import annotations

from collections.abc import Callable

from hbvdsl.model import compiled


class Model(compiled.Model):
    """Made by `hbvdsl.load`. Its leaves are its parameters' values, so it works under `jit`, `vmap` and `grad`."""

    def numpyro_model(self) -> Callable[[], None]:
        """The priors and the likelihood, as a function for NumPyro's samplers."""
        from hbvdsl.inference.posterior.numpyro_model import numpyro_model

        return numpyro_model(self)

    def _repr_html_(self) -> str:
        from hbvdsl.report.notebook import model_html

        return model_html(self.program)
