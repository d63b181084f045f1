"""A model with all of its methods. The commands use it as it is, and `api.module` makes it a tree for JAX."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Self

from hbvdsl.ir.expr import names_in
from hbvdsl.model import compiled


class Model(compiled.Model):
    def with_values(self, values: Mapping[str, float]) -> Self:
        """Fixes parameters, with a warning where that contradicts a prior that joins two of them."""
        model, priors = super().with_values(values), [each.prior for each in self.program.parameters.values()]
        if values and any(prior and names_in(prior.expressions, "param") for prior in priors):
            from hbvdsl.inference.posterior.fixed_values import warn_of_conflicts

            warn_of_conflicts(model.program, model.parameters, model.fixed, values)
        return model

    def numpyro_model(self) -> Callable[[], None]:
        """The priors and the likelihood, as a function for NumPyro's samplers."""
        from hbvdsl.inference.posterior.numpyro_model import numpyro_model

        return numpyro_model(self)

    def _repr_html_(self) -> str:
        from hbvdsl.report.notebook import model_html

        return model_html(self.program)
