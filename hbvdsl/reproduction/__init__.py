"""`hbvdsl.r0`: the reproduction number, from the next-generation matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hbvdsl.analysis.transmission.effective import per_case
from hbvdsl.analysis.transmission.roles import Roles, check_supported, ends, listed, probes_for, roles_of
from hbvdsl.analysis.transmission.stays import with_stays_as_rates
from hbvdsl.diagnostics import Diagnostic, HbvError, error
from hbvdsl.execution.batches import Progress
from hbvdsl.ir.program import Program
from hbvdsl.model.compiled import Model
from hbvdsl.model.draws import Params
from hbvdsl.model.evaluator import Evaluator, Readings, in_scenario
from hbvdsl.model.simulation import checked_times, warn_of_failures
from hbvdsl.reproduction.matrix import NextGeneration, size_of
from hbvdsl.reproduction.population import cell_windows, homes_of, with_events_off, without_infection

if TYPE_CHECKING:
    import xarray as xr

_MOST_STRATA, _MOST_INFECTED = 5_000, 50_000
_DRAWS_AT_ONCE = 200


def r0(
    model: Model,
    params: Params = None,
    *,
    times: Sequence[float] | float | None = None,
    infected: Sequence[str] | str = (),
    new_infections: Sequence[str] | str = (),
    progress: Progress | None = None,
    effective: bool = False,
) -> xr.Dataset:
    """`r0` by draw and time, and the `contribution` to it of each flow that infects people.

    Each is taken in the population that the model would have at that time without infection. The default
    time is the start. `infected` names compartments or groups, and `new_infections` names flows. Both are
    otherwise worked out from the flows, and `attrs["assumptions"]` says how.

    With `effective`, it gives `rt` instead, in the population as the run has it, and by default all through the run.
    """
    import xarray as xr

    at_rates = with_stays_as_rates(model.program)
    program, draws = with_events_off(at_rates), model.draws(params)
    usual = None if effective else [program.clock.start]
    when = checked_times(program, usual if times is None else np.atleast_1d(times).tolist())
    thetas = np.array([in_scenario(program, theta) for theta in draws.thetas])
    check_supported(program)
    stated = ([names] if isinstance(names, str) else list(names) for names in (infected, new_infections))
    # A route that any draw uses is open at the mean of the draws.
    roles = roles_of(program, probes_for(program, thetas.mean(0), when), *stated)
    if effective:
        linear, roles, read = per_case(at_rates, roles)
        matrix, run = NextGeneration(linear, roles), model.program
    else:
        matrix, run = NextGeneration(program, roles), without_infection(with_events_off(model.program), roles)
        read = matrix.others
    if matrix.size > _MOST_INFECTED or max(map(size_of, program.compartments.values())) > _MOST_STRATA:
        message = (
            f"`r0` takes up to {_MOST_INFECTED:,} infected states, and {_MOST_STRATA:,} in a compartment"
        )
        raise error("E1304", message, hint="use a variant of the spec with wider bins")
    windows = cell_windows(read, program.clock.start, when)
    evaluator = Evaluator(run, windows, model.accuracy)

    values = np.full((len(thetas), len(when), 1 + len(roles.new)), np.nan)
    failed: list[int] = []
    failures: dict[int, Diagnostic] = {}
    for first in range(0, len(thetas), _DRAWS_AT_ONCE):
        runs = evaluator.read(draws.thetas[first : first + _DRAWS_AT_ONCE])
        failures |= {first + i: why for i, why in runs.failures.items()}
        for i, people in enumerate(runs.values.reshape(len(runs.values), len(when), -1), first):
            try:
                if i - first not in runs.failed:
                    values[i] = [matrix.solve(thetas[i], *each) for each in zip(when, people, strict=True)]
            except HbvError as failure:
                failures[i] = failure.diagnostics[0]
            failed += [i] if np.isnan(values[i]).any() else []
            if progress:
                progress(1)
    warn_of_failures(Readings(values[..., 0], failed, failures), draws.labels)
    return xr.Dataset(
        {
            "rt" if effective else "r0": (("draw", "time"), values[..., 0]),
            "contribution": (("draw", "time", "flow"), values[..., 1:]),
        },
        {"draw": draws.labels, "time": when, "flow": list(roles.new)},
        {
            "scenario": program.scenario or "base",
            "assumptions": "\n".join(_assumptions(model.program, roles, effective)),
        },
    )


def _assumptions(program: Program, roles: Roles, effective: bool) -> list[str]:
    def route(name: str) -> str:
        legs = dict.fromkeys(f"{ends(leg)[0] or 'outside'} -> {ends(leg)[1]}" for leg in roles.new[name])
        return f"`{name}` ({', '.join(legs)})"

    lines = [f"Infected: {listed(roles.infected)}.", f"New infections: {', '.join(map(route, roles.new))}."]
    returned: dict[str, list[str]] = {}
    for name, homes in homes_of(program, roles).items():
        returned.setdefault(f"start in {listed(homes)} instead" if homes else "are left out", []).append(name)
    if effective:
        lines.append("The population is the run's own at each time. It and all rates then hold still.")
    else:
        lines += [f"People who start in {listed(names)} {fate}." for fate, names in returned.items()]
        start = "its own equilibrium" if program.equilibrium else "the start"
        lines.append(f"The population runs without infection from {start}, and all rates then hold still.")
    events = [
        name
        for name, event in program.events.items()
        if any(set(ends(leg)) & set(roles.infected) for leg in event.moves)
        or any(c.name in roles.infected for r in event.rescales if not r.to_a_size for c, _ in r.factors)
    ]
    if triggered := [name for name, event in program.events.items() if event.trigger and not effective]:
        lines.append(f"Left out: {listed(triggered)}, which the state would set off.")
    if roles.imports:
        lines.append(f"Left out: infected people who arrive by {listed(roles.imports)}.")
    if events:
        lines.append(f"Left out: the effect of {listed(events)} on the infected.")
    if program.engine.name != "ode":
        lines.append(f"Flows act in continuous time, not in the `{program.engine.name}` engine's cycles.")
    return lines
