import json

import numpy as np
import pytest

from hbvdsl.bench.runs import accuracy_of


def test_bench_reports_every_figure(run, write, tmp_path):
    write("outcome,time,value\nA,1,600\nA,2,370\n", "seen.csv")
    spec = write(
        """
        model decay
        time 0 to 2 days
        compartments A
        param rate ~ Uniform(0.1, 1)
        init A = 1000
        flow loss: A -> outside at rate
        observe "seen.csv" { A ~ Poisson() }
        """
    )
    status, out, _ = run("bench", spec, "--out", tmp_path / "b", "--batches", "4, 1", "--seconds", "0.02")
    assert status == 0
    results = json.loads((tmp_path / "b" / "bench.json").read_text())
    runs = {(each["kind"], each["precision"]): each for each in results["runs"]}
    assert len(runs) == 4
    for (_, precision), each in runs.items():
        assert [batch["size"] for batch in each["batches"]] == [1, 4]
        assert all(batch["per_second"] > 0 and batch["call_bytes"] > 0 for batch in each["batches"])
        if precision == "float32":
            # An error of 0 would mean that it had run in float64.
            assert 1e-9 < each["accuracy"]["largest_error"] < 1e-4
    rates = {each["method"]: each["per_second"] for each in results["calibration"]}
    assert list(rates) == ["rejection", "smc-abc", "map", "nuts"] and min(rates.values()) > 0
    assert results["memory"]["process_peak_bytes"] > 5e7
    assert "float32 simulations pass the check" in out
    assert (tmp_path / "b" / "bench.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "option", ["--batches=0", "--batches=1.5", "--batches=nan", "--batches=", "--methods=mcmc", "--seconds=0"]
)
def test_bad_options_are_refused_before_any_work(run, specs, tmp_path, option):
    status, _, err = run("bench", specs / "examples" / "sir.hbv", "--out", tmp_path / "b", option)
    assert status == 2 and "E0907" in err
    assert not (tmp_path / "b").exists()


def test_the_float32_check_can_fail():
    right = np.arange(1.0, 13).reshape(4, 3)
    one_is_off = right * np.where(right == 5, 1.02, 1)
    one_is_lost = np.where(right == 5, np.nan, right)
    assert accuracy_of(right * 1.0001, right, "simulation")["passes"]
    for wrong in (one_is_off, one_is_lost, right * 1.005, right * np.nan):
        assert not accuracy_of(wrong, right, "simulation")["passes"]
    assert accuracy_of(one_is_off, right, "simulation")["largest_error"] == pytest.approx(0.02)
    assert accuracy_of(one_is_lost, one_is_lost, "simulation")["passes"]
