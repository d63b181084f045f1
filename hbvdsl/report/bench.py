"""The figures of `hbvdsl bench`, as text and as a plot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from hbvdsl.report.figures import COLOURS, new_figure

Results = Mapping[str, Any]


def _rate(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def _title(results: Results) -> str:
    model, machine = results["model"], results["machine"]
    where = f"{machine['devices']} × {machine['device']}"
    if machine["device"] == "cpu":
        where = f"{machine['cores']} CPU core{'s' * (machine['cores'] > 1)}"
    return f"{model['name']}: {model['states']:,} states, on {where}"


def _verdict(run: Results) -> str:
    check = run["accuracy"]
    parts = (
        [f"{check['draws_lost']} of {check['draws']} draws fail only in float32"]
        if check["draws_lost"]
        else []
    )
    if check["largest_error"] is not None:
        parts.append(
            f"the error is {check['median_error']:.1e} at the median, {check['largest_error']:.1e} at worst"
        )
    outcome = "pass" if check["passes"] else "FAIL"
    return f"float32 {run['kind']}s {outcome} the check against float64: {'; '.join(parts)}."


def bench_text(results: Results) -> str:
    runs = results["runs"]
    sizes = sorted({batch["size"] for run in runs for batch in run["batches"]})
    lines = [_title(results), "", f"{'':20}{'compile':>16}{'MB a call':>11}   runs a second, in batches of"]
    lines.append(" " * 47 + "".join(f"{size:>11,}" for size in sizes))
    for run in runs:
        compiling = f"{'cached ' if run['was_cached'] else ''}{run['compile_seconds']:.1f} s"
        memory = max(batch["call_bytes"] for batch in run["batches"]) / 1e6
        rates = "".join(f"{_rate(batch['per_second']):>11}" for batch in run["batches"])
        lines.append(f"{run['kind']:11}{run['precision']:9}{compiling:>16}{memory:11,.2f}{rates}")
    notes = [_verdict(run) for run in runs if "accuracy" in run]
    if runs[0]["failed_share"]:
        notes.append(
            f"{runs[0]['failed_share']:.0%} of draws from the priors fail, and they are timed with the rest."
        )
    methods = [
        f"{each['method']:11}"
        + (
            f"not timed: {each['skipped']}"
            if "skipped" in each
            else f"{_rate(each['per_second']):>9} {each['unit']} a second"
        )
        for each in results["calibration"]
    ]
    peaks = [
        f"Peak memory of the {name.split('_')[0]}: {size / 1e6:,.0f} MB"
        for name, size in results["memory"].items()
        if size
    ]
    return "\n\n".join("\n".join(block) for block in (lines, notes, methods, peaks) if block)


def bench_figure(results: Results) -> Figure:
    kinds = list(dict.fromkeys(run["kind"] for run in results["runs"]))
    methods = [each for each in results["calibration"] if "per_second" in each]
    panels = len(kinds) + bool(methods)
    figure, grid = new_figure(1, panels, size=(0.8 + 3.8 * panels, 3.6), squeeze=False)
    figure.suptitle(_title(results))
    for kind, axes in zip(kinds, grid[0], strict=False):
        ticks: set[int] = set()
        for run in (run for run in results["runs"] if run["kind"] == kind):
            sizes, rates = ([batch[name] for batch in run["batches"]] for name in ("size", "per_second"))
            fails = not run.get("accuracy", {"passes": True})["passes"]
            label = run["precision"] + (" (fails the check)" if fails else "")
            axes.plot(sizes, rates, marker="o", linestyle=":" if fails else "-", label=label)
            ticks.update(sizes)
        axes.set(xscale="log", xlabel="draws in a batch", ylabel=f"{kind}s a second")
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        axes.set_xticks(sorted(ticks), [f"{size:,}" for size in sorted(ticks)])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.legend()
    if methods:
        axes, rates = grid[0, -1], [each["per_second"] for each in methods]
        bars = axes.barh([f"{each['method']}\n({each['unit']})" for each in methods], rates, color=COLOURS[0])
        axes.bar_label(bars, [_rate(rate) for rate in rates], padding=3)
        axes.set(xlabel="runs a second in a fit", xlim=(0, 1.3 * max(rates)))
        axes.invert_yaxis()
        axes.grid(False, axis="y")
    return figure
