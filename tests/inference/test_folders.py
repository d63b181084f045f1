"""The command, its folder, and going on after an interruption."""

import contextlib
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hbvdsl
from hbvdsl.execution.checkpoints import Checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::hbvdsl.diagnostics.HbvWarning")
STORED = Path(__file__).parent / "version_1"


@pytest.fixture
def project(tmp_path, monkeypatch):
    for name in ("line.hbv", "line.csv"):
        shutil.copy(STORED / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("hbvdsl.report.fit.fit_report", lambda fit, program: "")


def interrupted_at(text, calls):
    """Stands for Ctrl-C, partway through the stage whose description starts with `text`."""
    left = [calls]

    @contextlib.contextmanager
    def stage(description, total):
        def advance(amount):
            left[0] -= description.startswith(text)
            if not left[0]:
                raise KeyboardInterrupt

        yield advance

    return stage


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_command_works_as_typed_and_keeps_a_finished_fit(project, run):
    import arviz

    data = project / "line.csv"
    data.write_text(data.read_text().replace("simulated", "<script>$x$</script>"))
    status, out, _ = run("fit", "--set", "noise=0.4")
    folder = project / "results" / "fit"
    assert status == 0 and str(Path("results/fit/report.html")) in out
    assert sorted(path.name for path in folder.iterdir()) == [
        "draws.csv",
        "posterior.nc",
        "report.html",
        "summary.json",
    ]
    draws = pd.read_csv(folder / "draws.csv")
    assert list(draws) == ["draw", "a", "b", "noise"] and set(draws["noise"]) == {0.4}
    np.testing.assert_allclose(
        arviz.from_netcdf(folder / "posterior.nc").posterior["a"].values.ravel(), draws["a"]
    )
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["seed"] == 0 and summary["simulations"] > 1200 and summary["seconds"] > 0
    assert list(summary["data_hashes"]) == ["line.csv"] and "jax" in summary["versions"]
    report = (folder / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;$x$" in report and "<script" not in report and 'src="http' not in report
    fit = hbvdsl.load_fit(folder)
    assert "<table>" in fit._repr_html_()
    model = hbvdsl.load("line.hbv")
    np.testing.assert_array_equal(model.draws(fit).thetas, model.draws(folder).thetas)

    before = (folder / "draws.csv").read_bytes()
    status, _, err = run("fit", "--seed", "1")
    assert status == 2 and "E0810" in err
    assert run("fit", "--resume", "--set", "noise=0.4")[0] == 0
    assert (folder / "draws.csv").read_bytes() == before


def test_a_seed_gives_the_same_draws_and_overwriting_must_be_asked_for(project, run, no_report):
    (project / "hbvdsl.yaml").write_text("fit:\n  draws: 50\n  particles: 100\n")
    results = []
    for seed in (1, 1, 2):
        assert run("fit", "--seed", seed, "--overwrite")[0] == 0
        results.append((project / "results/fit/draws.csv").read_text())
    assert results[0] == results[1] != results[2] and results[0].count("\n") == 51


def test_a_fit_that_has_not_converged_says_so_first(project, run):
    status, out, err = run("fit", "--method", "nuts", "--draws", 8, "--warmup", 0, "--chains", 2, "--strict")
    assert status == 3 and out.startswith("NOT CONVERGED") and "Raise `--draws`" in err
    report = (project / "results/fit/report.html").read_text(encoding="utf-8")
    assert report.index("has not converged") < report.index("<h1>")


@pytest.mark.parametrize(
    ("method", "options", "stage", "calls"),
    [
        ("map", {}, "Refining", 2),
        ("laplace", {"draws": 50}, "Running the draws", 1),
        ("nuts", {"draws": 30, "warmup": 30, "chains": 2}, "Warming up", 3),
        ("smc", {"particles": 400}, "Round 3", 1),
        ("importance", {}, "Sampling the posterior", 1),
        ("auto", {}, "Learning", 3),
        ("smc-abc", {"particles": 100}, "Generation 3", 2),
        ("rejection", {"simulations": 5000}, "Simulating", 2),
    ],
)
def test_every_method_resumes_to_the_same_result(project, no_report, method, options, stage, calls):
    model = hbvdsl.load("line.hbv")
    whole = hbvdsl.fit(model, method, seed=3, **options)
    with pytest.raises(KeyboardInterrupt):
        hbvdsl.fit(model, method, seed=3, out="fit", progress=interrupted_at(stage, calls), **options)
    assert Checkpoint.read(project / "fit/checkpoint.npz").header["spent"]["simulations"] > 100
    resumed = hbvdsl.fit(model, out="fit", resume=True)
    assert resumed.draws.equals(whole.draws)
    assert resumed.summary["simulations"] == whole.summary["simulations"]


@pytest.mark.skipif(sys.platform == "win32", reason="there is no kill -9")
def test_a_killed_fit_resumes_to_the_same_result_unless_its_inputs_changed(project, run, no_report):
    command = ["fit", "--method", "rejection", "--simulations", "400000", "--keep", "100", "--out", "fit"]
    path = project / "fit/checkpoint.npz"
    with subprocess.Popen([sys.executable, "-m", "hbvdsl", *command], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (path.exists() and Checkpoint.read(path).get("nearest")):
            time.sleep(0.05)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert 0 < Checkpoint.read(path).get("nearest")["done"] < 400_000
    assert "E0810" in run(*command)[2]
    assert "`--seed` was 0" in run(*command, "--resume", "--seed", 1)[2]
    assert "`--set` have changed" in run(*command, "--resume", "--set", "a=1")[2]
    for name, old, new in (("line.csv", "5.3", "5.4"), ("line.hbv", "Normal(0, 5)", "Normal(0, 6)")):
        text = (project / name).read_bytes()
        (project / name).write_bytes(text.replace(old.encode(), new.encode()))
        status, _, err = run(*command, "--resume")
        assert status == 2 and f"changed ({name})" in err
        (project / name).write_bytes(text)
    assert run(*command, "--resume")[0] == 0
    whole = hbvdsl.fit(hbvdsl.load("line.hbv"), "rejection", simulations=400_000, keep=100)
    assert hbvdsl.load_fit("fit").draws.equals(whole.draws)


def test_version_1_folders_and_checkpoints_still_open(project, no_report):
    stored = hbvdsl.load_fit(STORED / "finished")
    np.testing.assert_allclose(stored.draws, pd.read_csv(STORED / "finished/draws.csv").drop(columns="draw"))
    assert stored.summary["format"] == 1 and "line" in stored._repr_html_()
    shutil.copytree(STORED / "unfinished", "fit")
    resumed = hbvdsl.fit(hbvdsl.load("line.hbv"), out="fit", resume=True)
    assert resumed.converged and resumed.draws.shape == stored.draws.shape
    assert resumed.summary["diagnostics"]["path"][0] == stored.summary["diagnostics"]["path"][0]


def test_a_version_1_nuts_checkpoint_with_no_warp_finishes(project, no_report):
    shutil.copytree(STORED / "unfinished_nuts", "fit")
    model = hbvdsl.load("line.hbv")
    resumed = hbvdsl.fit(model, out="fit", resume=True).draws
    fresh = hbvdsl.fit(model, "nuts", chains=2, warmup=60, draws=300, seed=1).draws
    assert resumed.shape == (600, 3) and ((resumed.mean() - fresh.mean()).abs() < 0.3 * fresh.std()).all()


@pytest.mark.parametrize("name", ["summary.json", "posterior.nc", "checkpoint.npz"])
@pytest.mark.parametrize("damage", ["empty", "half", "text", "pickle"])
def test_damaged_files_are_refused(project, name, damage):
    shutil.copytree(STORED / ("unfinished" if name == "checkpoint.npz" else "finished"), "fit")
    path = project / "fit" / name
    whole = path.read_bytes()
    path.write_bytes(
        {"empty": b"", "half": whole[: len(whole) // 2], "text": b"[1]", "pickle": b"\x80\x04K\x01."}[damage]
    )
    with pytest.raises(hbvdsl.HbvError, match=r"E081[12].*damaged"):
        hbvdsl.fit(hbvdsl.load("line.hbv"), out="fit", resume=True)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["--method", "nut"], "did you mean `nuts`"),
        (["--particles", "100"], "belongs to `smc-abc`"),
        (["--draws", "0"], "whole number from 4"),
        (["--seed", "-1"], "whole number from 0"),
        (["--method", "nuts", "--objective", "distance"], "only on the likelihood"),
        (["--method", "rejection", "--keep", "5", "--kmeans"], "choose one of"),
        (["--method", "smc-abc", "--tolerance", "nan"], "0 or more"),
        (["--method", "smc-abc", "--simulations", "100"], "needs 3,000 simulations"),
        (["--resume", "--overwrite"], "cannot go with"),
        (["--set", "a=1", "--set", "b=1", "--set", "noise=1"], "E0802"),
        (["--set", "noise=-1"], "line.csv:2"),
        (["--out", "line.csv"], "E0420"),
    ],
)
def test_bad_options_are_refused_and_leave_nothing(project, run, arguments, expected):
    status, _, err = run("fit", *arguments)
    assert status == 2 and expected in err
    assert not list(project.glob("results/*/*"))


@pytest.mark.parametrize(
    ("body", "options", "expected"),
    [
        ("", {}, "E0801"),
        ('observe "data.csv"', {"method": "nuts"}, "E0803"),
        (
            'observe "data.csv"\nparam b ~ Uniform(0, 1)\ndistance = b',
            {"method": "laplace", "objective": "distance"},
            "E0808",
        ),
        ('observe "data.csv"\ndistance = -predicted', {"method": "rejection"}, "negative"),
        (
            'observe "data.csv"\nrequire x at 1 between 5 and 6',
            {"method": "smc-abc", "simulations": 3000},
            "no draw meets",
        ),
        ('observe "data.csv" { x ~ Normal(1) }\nrequire x at 1 between 5 and 6', {}, "no draw meets"),
    ],
)
def test_a_spec_that_cannot_be_fitted_says_why(toy, body, options, expected):
    model = toy("param m ~ Uniform(0, 1)\noutput x = m\n" + body, "outcome,value\nx,0.5\n")
    with pytest.raises(hbvdsl.HbvError, match=expected):
        hbvdsl.fit(model, **options)
