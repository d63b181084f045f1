"""`specs/small.hbv` and `specs/large.hbv` in summer2. This runs in summer2's own environment."""

import functools
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from summer2 import CompartmentalModel, Multiply, Stratification
from summer2.parameters import Parameter

from benchmarks.timing import serve

# summer2 sets XLA's options on import. This one makes its JAX's loops several times faster.
os.environ["XLA_FLAGS"] = "--xla_cpu_use_thunk_runtime=false " + os.environ["XLA_FLAGS"]

NAMES = ["S", "Ie", "De", "In", "Dn", "C", "D", "H", "R"]
AGES = np.arange(200) / 2
DECADES = 10 * (AGES // 10) + 5


def small() -> Any:
    model = CompartmentalModel((0, 120), ["S", "I", "R"], ["I"], timestep=10.0)
    model.set_initial_population({"S": 990.0, "I": 10.0})
    model.add_infection_frequency_flow("infection", Parameter("beta"), "S", "I")
    model.add_transition_flow("recovery", Parameter("gamma"), "I", "R")
    model.request_output_for_compartments("ill", ["I"])
    return model


def large() -> Any:
    model = CompartmentalModel((0, 70), NAMES, NAMES[1:-1], timestep=1.0)
    model.set_validation_enabled(False)
    chronic, growth, hcc = (
        0.9 * np.exp(-0.65 * DECADES**0.46),
        np.exp(0.005 * DECADES),
        (0.0002 * DECADES) ** 2,
    )
    by_sex = Stratification("sex", ["female", "male"], NAMES)
    by_age = Stratification("age", [str(i) for i in range(len(AGES))], NAMES)

    def vary(name: str, values: Any) -> None:
        by_age.set_flow_adjustments(name, {str(i): Multiply(float(v)) for i, v in enumerate(values)})

    for target, share in (("Ie", chronic), ("R", 1 - chronic)):
        model.add_infection_frequency_flow(f"S_{target}", 1.0, "S", target)
        vary(f"S_{target}", share)
    for source, target, rate, in_men in (
        ("Ie", "De", 0.1 * growth, 1),
        ("De", "In", 0.5 * growth, 1),
        ("De", "Dn", Parameter("r_De_Dn"), 1),
        ("In", "Dn", Parameter("r_In_Dn"), 1),
        ("In", "R", 0.0004 * DECADES, 1),
        ("De", "C", 0.025, 5),
        ("Dn", "C", 0.04, 5),
        ("C", "D", Parameter("r_C_D"), 1),
        *(
            (name, "H", times * hcc, 5)
            for name, times in (("Ie", 6), ("De", 38), ("In", 1), ("Dn", 25), ("C", 50))
        ),
        ("D", "H", Parameter("r_D_H"), 1),
    ):
        name, varies = f"{source}_{target}", isinstance(rate, np.ndarray)
        model.add_transition_flow(name, 1.0 if varies else rate, source, target)
        if varies:
            vary(name, rate)
        if in_men != 1:
            by_sex.set_flow_adjustments(name, {"female": None, "male": Multiply(float(in_men))})
    for name in ("C", "D", "H"):
        model.add_death_flow(f"{name}_death", Parameter(f"mu_{name}"), name)
    model.add_universal_death_flows("death", 1.0)
    vary("death", 0.005 + 0.0001 * np.exp(0.08 * DECADES) + 2 * (AGES[-1] == AGES))
    for name in ("Ie", "De"):
        by_sex.add_infectiousness_adjustments(
            name, dict.fromkeys(by_sex.strata, Multiply(Parameter("alpha")))
        )
    by_age.set_mixing_matrix(Parameter("beta") * (np.exp(-np.abs(AGES - AGES[:, None]) / 5) / 10))
    model.stratify_with(by_sex)
    model.stratify_with(by_age)
    # summer2's own age stratification takes only whole years.
    for name in NAMES:
        for i in range(len(AGES) - 1):
            model.add_transition_flow("ageing", 2.0, name, name, {"age": str(i)}, {"age": str(i + 1)})
    model.add_crude_birth_flow("births", 0.02, "S", {"age": "0"})
    shares = {"S": 0.5, "Ie": 0.05, "In": 0.1, "R": 0.35}
    model.init_population_with_graphobject(
        np.array(
            [
                shares.get(c.name, 0) * 5000 * np.exp(-AGES[int(c.strata["age"])] / 25)
                for c in model.compartments
            ]
        )
    )
    model.request_output_for_compartments("ill", ["C", "D", "H"])
    return model


@functools.cache
def _programs(name: str, parameters: tuple[tuple[str, float], ...]) -> dict[str, Callable[..., Any]]:
    """summer2's default solver and tolerances. Lifting its cap on the step makes it faster."""
    runner = {"small": small, "large": large}[name]().get_runner(
        dict(parameters), jit=False, include_full_outputs=False, solver_args={"max_step": np.inf}
    )

    def values(theta: Any) -> Any:
        return runner.function(dict(zip(dict(parameters), theta, strict=True)))["derived_outputs"]["ill"][1:]

    return {"value": jax.jit(values), "gradient": jax.jit(jax.grad(lambda theta: values(theta).sum()))}


def answer(name: str, parameters: dict[str, float], kind: str, repeats: int) -> dict[str, Any]:
    run, theta = _programs(name, tuple(parameters.items()))[kind], np.array(list(parameters.values()))
    began = time.process_time()
    for _ in range(repeats):
        result = np.asarray(run(theta))
    return {"seconds": (time.process_time() - began) / repeats, "result": result.tolist()}


if __name__ == "__main__":
    serve(answer)
