"""A model's priors and likelihood, for NumPyro's own samplers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from hbvdsl.compiler.lower import evaluate  # isort: skip

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from hbvdsl.compiler.runtime import in_many_kernels
from hbvdsl.diagnostics import error
from hbvdsl.inference.posterior.priors import Conditional, continuous
from hbvdsl.inference.posterior.problem import Problem
from hbvdsl.ir import build
from hbvdsl.ir.expr import Expr
from hbvdsl.ir.priors import PRIORS, Distribution
from hbvdsl.model.compiled import Model


def _sample(name: str, prior: Distribution, known: dict[Expr, Any]) -> Any:
    prior = continuous(prior, relaxed=True)
    if prior.low is None and prior.high is None and prior.family in PRIORS:
        return numpyro.sample(name, getattr(dist, prior.family)(*evaluate(prior.args, known)))
    # NumPyro cannot truncate or scale every family, so such a prior is the image of a standard normal.
    score = numpyro.sample(f"{name}.score", dist.Normal())
    return numpyro.deterministic(name, Conditional([prior], known, jnp).value(jnp.asarray(score)[None])[0])


def numpyro_model(model: Model) -> Callable[[], None]:
    """Each fitted parameter is a site of its own name. `.predicted` has the model's value for each row."""
    problem = Problem(model, "likelihood", smooth=True)
    if problem.evaluator.engine.is_random:
        raise error("E0805", "a random model has no likelihood to give NumPyro", hint="use `smc-abc`")
    parameters, base = model.program.parameters, model.theta()

    def sampled() -> None:
        known: dict[Expr, Any] = dict(zip(map(build.param, parameters), base, strict=True))
        for name, parameter in parameters.items():
            if parameter.prior and name in problem.prior.names:
                known[build.param(name)] = _sample(name, parameter.prior, known)
        theta: Any = jnp.array(list(known.values()))
        values: Any = problem.evaluator(theta).values
        numpyro.deterministic(".predicted", problem.predicted(values))
        loss = in_many_kernels(jnp.asarray(problem.loss(values, theta, jnp)))
        numpyro.factor(".data", jnp.where(problem.is_allowed(values), -loss, -jnp.inf))

    return sampled
