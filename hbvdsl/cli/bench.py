"""`hbvdsl bench`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from hbvdsl.cli import console, options


def _items(text: str) -> list[str]:
    return [item for item in text.lower().replace(",", " ").split() if item != "none"]


@options.with_model_options(without=["engine"])
def bench(
    source: options.ModelOptions,
    out: Annotated[Path, typer.Option(help="The folder for bench.json and bench.png.")] = Path(
        "results/bench"
    ),
    batches: Annotated[str, typer.Option(help="The batch sizes to time.")] = "1,16,256,4096",
    methods: Annotated[
        str, typer.Option(help="The methods of `fit` to time, or `none`.")
    ] = "rejection,smc-abc,map,nuts",
    float32: Annotated[bool, typer.Option(help="Time float32 too, and check it against float64.")] = True,
    gradients: Annotated[bool, typer.Option(help="Time gradients too.")] = True,
    seconds: Annotated[float, typer.Option(help="About how long to time each figure for.")] = 1.0,
    seed: options.Seed = 0,
) -> None:
    """Measure how fast the model compiles, runs and calibrates on this machine."""
    from hbvdsl.data.writing import atomic_write, check_writable

    check_writable(out, folder=True)
    for name in ("bench.json", "bench.png"):
        check_writable(out / name, folder=False)
    sizes = [options.number(size, "`--batches`") for size in _items(batches)]
    model = source.open()
    from hbvdsl.bench.measure import Plan, measure
    from hbvdsl.report.bench import bench_figure, bench_text
    from hbvdsl.report.figures import save

    results = measure(
        model, Plan(sizes, _items(methods), float32, gradients, seconds, seed), console.progress
    )
    typer.echo(bench_text(results))
    atomic_write(out / "bench.json", (json.dumps(results, indent=2, allow_nan=False) + "\n").encode())
    save(bench_figure(results), out / "bench.png")
    console.show(f"\nwrote {out / 'bench.json'} and {out / 'bench.png'}")
