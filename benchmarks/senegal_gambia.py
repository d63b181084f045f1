"""The Senegal-Gambia model beside its paper: demography, calibration, fits, vaccination and influence."""

import argparse
from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy.optimize

import hbvdsl
from benchmarks.common import RESULTS, SPECS
from hbvdsl.inference.influence import influence
from hbvdsl.ir import build
from hbvdsl.ir.expr import Measure
from hbvdsl.ir.windows import Window
from hbvdsl.model.compiled import Model
from hbvdsl.model.evaluator import in_scenario
from hbvdsl.model.simulation import quantity
from hbvdsl.report.figures import COLOURS, new_figure, save

SPEC = SPECS / "senegal_gambia.hbv"
OUT = RESULTS / "senegal_gambia"
PROGRAMMES = ("no_vaccine", "infant_46", "birth_46", "infant_95")
FINER = """extends "senegal_gambia.hbv"
axis age = 0 to 90 step 0.25, ageing continuous, open ended
let bin_years = 0.25
"""
BANDS = (0, 1, 5, 10, 15)
YEARS = np.arange(1790.0, 2151.0, 5)
ROUTES = ("horizontal", "sexual", "vertical")


def calibrate(model: Model, matrix: str) -> dict[str, float]:
    """One matrix alone, by least squares on all six surveys in units of their standard errors.

    The surveys cannot fix five rates, so neighbouring bands are assumed to differ by a factor of about e.
    """
    rows, names = model.program.observations, [f"{matrix}{band}" for band in BANDS]
    observed = np.array([row.value for row in rows])
    errors = np.sqrt(observed * (1 - observed) / [row.cells["n"] for row in rows])

    def residuals(logs: np.ndarray) -> np.ndarray:
        values = dict(zip(names, np.exp(logs), strict=True), waifw_weight=float(matrix == "a"), waifw_scale=1)
        predicted = model.targets(values).predicted.to_numpy()[0]
        return np.concatenate([(predicted - observed) / errors, np.diff(logs)])

    found = scipy.optimize.least_squares(residuals, np.full(5, np.log(8)), diff_step=1e-3, ftol=1e-5)
    print(f"matrix {matrix}: rates {np.exp(found.x).round(2)}, residuals {found.fun[:6].round(1)}")
    return dict(zip(names, np.exp(found.x).tolist(), strict=True))


def stationary(model: Model) -> tuple[float, float]:
    """With no infection, before mortality falls: the yearly growth, and female life expectancy at birth."""
    women = (("sex", (1.0, 0.0)),)
    people, births = (quantity(model.program, name) for name in ("population", "newborns"))
    years = build.add(
        *(build.measure(c.state, Measure("integral")) for c in model.program.compartments.values())
    )
    windows = [
        Window(output, 1790, year, women) for output in (people, births, years) for year in (1790, 1840)
    ]
    before, after, _, born, _, lived = (
        model.evaluator(windows).read(model.draws({"seeded": 0}).thetas).values[0]
    )
    # Years lived for each birth are the life expectancy, as nearly as the population is stationary.
    return float(np.log(after / before) / 50), float(lived / born)


def trends(model: Model, fits: Mapping[str, Mapping[str, float]]) -> dict[str, dict[str, np.ndarray]]:
    """Chronic prevalence in each of YEARS, by fit and scenario. The scenarios share one compiled program."""
    program = model.program
    evaluator = model.evaluator(
        [Window(quantity(program, "chronic_prevalence"), 1790, year) for year in YEARS]
    )
    found = {}
    for name, values in fits.items():
        thetas = [
            in_scenario(model.with_scenario(each).program, model.theta(values)) for each in model.scenarios
        ]
        found[name] = dict(zip(model.scenarios, evaluator.read(np.array(thetas)).values, strict=True))
    return found


def head_start(prevalence: Mapping[str, np.ndarray], year: float, suffix: str = "") -> float:
    """How many years earlier the birth dose reaches the prevalence that the infant dose gives in `year`."""
    level = np.interp(year, YEARS, prevalence[f"infant_46{suffix}"])
    falling = YEARS >= 2010
    return float(year - np.interp(-level, -prevalence[f"birth_46{suffix}"][falling], YEARS[falling]))


def _row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _show_vaccination(model: Model, fits: Mapping[str, Mapping[str, float]]) -> None:
    found = trends(model, fits)
    _row("values", "fertility", "head start in 2055, 2100, 2150", "2150: none, infant 46%, birth, infant 95%")
    for name, prevalence in found.items():
        for suffix in ("", "_fertility_1990"):
            years = [f"{head_start(prevalence, year, suffix):.0f}" for year in (2055, 2100, 2150)]
            last = [f"{prevalence[each + suffix][-1]:.2%}" for each in PROGRAMMES]
            _row(name, suffix[-4:] or "UN medium", ", ".join(years), ", ".join(last))
        none = prevalence["no_vaccine"]
        print(f"{name}, no vaccine: {none[0]:.1%} in 1790 and {none.max():.1%} in {YEARS[none.argmax()]:.0f}")
    figure, panels = new_figure(1, 2, size=(9, 3.4), sharey=True)
    for axes, suffix in zip(panels, ("", "_fertility_1990"), strict=True):
        for each in PROGRAMMES:
            axes.plot(YEARS, 100 * found["paper's"][each + suffix], label=each)
        axes.set(title="Fertility of 1990" if suffix else "UN medium fertility", xlabel="year")
    panels[0].set_ylabel("chronic infection (%)")
    panels[0].legend()
    save(figure, OUT / "prevalence.png")


def _show_envelopes(model: Model, kept: pd.DataFrame) -> None:
    """As in the paper's Figure S3.3: the least and the greatest of the kept draws in each year."""
    evaluator = model.evaluator(
        [Window(quantity(model.program, "chronic_prevalence"), 1790, y) for y in YEARS]
    )
    thetas, own = model.draws(kept).thetas, trends(model, {"": {}})[""]
    figure, panels = new_figure(1, 3, size=(10, 3.4), sharey=True)
    for axes, suffix in zip(panels, ("", "_fertility_1990"), strict=False):
        for name, colour in zip(("no_vaccine", "infant_46", "infant_95"), COLOURS, strict=False):
            program = model.with_scenario(name + suffix).program
            runs = 100 * evaluator.read(np.array([in_scenario(program, theta) for theta in thetas])).values
            low, high = np.nanmin(runs, 0), np.nanmax(runs, 0)
            axes.fill_between(YEARS, low, high, color=colour, alpha=0.25, linewidth=0)
            axes.plot(YEARS, 100 * own[name + suffix], "-", color=colour, label=name)
            _row(
                name + suffix,
                *(f"{y}: {low[y == YEARS][0]:.2f} to {high[y == YEARS][0]:.2f}" for y in (2000, 2150)),
            )
    for variant, line in (("low", ":"), ("", "-"), ("high", "--")):
        suffix = f"_fertility_{variant}" if variant else ""
        for name, colour in zip(("no_vaccine", "infant_46"), COLOURS, strict=False):
            label = (variant or "medium") if name == "no_vaccine" else None
            panels[2].plot(YEARS, 100 * own[name + suffix], line, color=colour, label=label)
        last = [f"{own[name + suffix][-1]:.2%}" for name in PROGRAMMES[:3]]
        _row(variant or "medium", *last, f"head start in 2100: {head_start(own, 2100, suffix):.0f}")
    for axes, title in zip(
        panels, ("UN medium fertility", "Fertility of 1990", "Fertility variants"), strict=True
    ):
        axes.set(title=title, xlabel="year")
    panels[0].set_ylabel("chronic infection (%)")
    panels[0].legend(fontsize=8, loc="lower left")
    panels[2].legend(fontsize=8, loc="lower left")
    save(figure, OUT / "senegal-gambia.svg")


def _show_routes(model: Model) -> None:
    years = (1800, 1950, 1990, 2050, 2149)
    outputs = [quantity(model.program, f"{route}_incidence") for route in ROUTES]
    windows = [Window(output, year, year + 1) for year in years for output in outputs]
    incidence = model.evaluator(windows).read(model.draws().thetas).values.reshape(len(years), -1)
    _row("year", *(f"{route}, per 1,000" for route in ROUTES), "r0")
    for year, row, r0 in zip(years, incidence, hbvdsl.r0(model, times=years).r0.values[0], strict=True):
        _row(year, *(f"{1000 * value:.1f}" for value in row), f"{r0:.2f}")


def _show_errors(model: Model) -> None:
    """How far chronic prevalence moves, in any year and scenario, with a tight solver or narrower bins."""
    OUT.mkdir(parents=True, exist_ok=True)
    (finer := OUT / "finer.hbv").write_text(FINER)
    own = trends(model, {"": {}})[""]
    for name, other in (("solver", hbvdsl.load(SPEC, tolerance=1e-8)), ("bins", hbvdsl.load(finer))):
        found = trends(other, {"": {}})[""]
        gap = max(np.abs(found[each] - own[each]).max() for each in own)
        _row(name, f"{100 * gap:.2g} points", f"head start in 2100: {head_start(found, 2100):.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=3000, help="the paper ran 24,000")
    parser.add_argument("--resume", action="store_true", help="reuse the fits in results/")
    parser.add_argument("--envelopes", action="store_true", help="only the envelopes and fertility variants")
    options = parser.parse_args()
    model = hbvdsl.load(SPEC)
    reuse = {"resume": options.resume, "overwrite": not options.resume}
    count = options.simulations
    sampled = hbvdsl.fit(
        model, "rejection", simulations=count, keep=count // 10, out=OUT / "rejection", **reuse
    )
    _show_envelopes(model, sampled.draws)
    if options.envelopes:
        return
    print("growth {:.3%} a year, life expectancy {:.2f}".format(*stationary(model)))
    for matrix in "ab":
        calibrate(model, matrix)
    peak = hbvdsl.fit(model, "map", starts=1, out=OUT / "map", **reuse)
    fits = {"paper's": {}, "hypercube": dict(sampled.draws.iloc[0]), "map": dict(peak.draws.iloc[0])}
    for name, values in fits.items():
        rows = model.targets(values)
        squares = ((rows.predicted - rows.observed) ** 2).values[0, rows.outcome == "hbsag_prevalence"].sum()
        _row(name, rows.predicted.values[0].round(3), f"{squares:.5f}")
    _show_vaccination(model, fits | {"A alone": {"waifw_weight": 1}, "B alone": {"waifw_weight": 0}})
    _show_routes(model)
    _show_errors(model)

    ranked = influence(model, sampled, draws=40)
    for name, value in zip(ranked.parameter.values, ranked.influence.values, strict=True):
        _row(model.program.parameters[name].description, f"{value:.2g}")


if __name__ == "__main__":
    main()
