"""A model with all of its methods. The commands use it as it is, and `api.module` makes it a tree for JAX."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Self

from hbvdsl.ir.expr import names_in
from hbvdsl.model import compiled
from hbvdsl.model.draws import Params

if TYPE_CHECKING:
    import xarray as xr


class Model(compiled.Model):
    def with_values(self, values: Mapping[str, float]) -> Self:
        """Fixes parameters, with a warning where that contradicts a prior that joins two of them."""
        model, priors = super().with_values(values), [each.prior for each in self.program.parameters.values()]
        if values and any(prior and names_in(prior.expressions, "param") for prior in priors):
            from hbvdsl.inference.posterior.fixed_values import warn_of_conflicts

            warn_of_conflicts(model.program, model.parameters, model.fixed, values)
        return model

    def log_likelihood(
        self,
        params: Params = None,
        *,
        particles: int | None = None,
        replicates: int | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """`log_likelihood` and its Monte Carlo `error`, by draw. The stochastic engine's is a particle filter's."""
        from hbvdsl.inference.filtering.estimates import log_likelihood

        return log_likelihood(self, params, particles=particles, replicates=replicates, seed=seed)

    def numpyro_model(self) -> Callable[[], None]:
        """The priors and the likelihood, as a function for NumPyro's samplers."""
        from hbvdsl.inference.posterior.numpyro_model import numpyro_model

        return numpyro_model(self)

    def _repr_html_(self) -> str:
        from hbvdsl.report.notebook import model_html

        return model_html(self.program)
