"""A real scheduler and real workers, all on the loopback address."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from distributed import Client

import hbvdsl
from hbvdsl.diagnostics import HbvError, error
from hbvdsl.execution import cluster, remote
from hbvdsl.execution.batches import Batched
from hbvdsl.execution.cluster import use_scheduler
from hbvdsl.execution.tasks import run_tasks

pytestmark = pytest.mark.filterwarnings("ignore::hbvdsl.HbvWarning")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Dask:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.scheduler = self._start(
            "dask_scheduler", "--port", "0", "--scheduler-file", folder / "address.json"
        )
        for _ in range(1200):
            with contextlib.suppress(OSError, ValueError):
                self.address = json.loads((folder / "address.json").read_text())["address"]
                return
            time.sleep(0.1)
        self.stop()
        pytest.fail("the scheduler did not start")

    def _start(self, module, *args):
        """Each process has a folder and a cache of its own."""
        home = self.folder / str(len(self.processes))
        home.mkdir()
        with (home / "log").open("w") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", f"distributed.cli.{module}", *args, *LOOPBACK],
                cwd=home,
                env=os.environ | {"HBVDSL_CACHE": str(home), "DASK_TEMPORARY_DIRECTORY": str(home)},
                stdout=log,
                stderr=log,
            )
        self.processes.append(process)
        return process

    def add_workers(self, count):
        workers = [
            self._start("dask_worker", self.address, "--nthreads", "1", "--no-nanny") for _ in range(count)
        ]
        with self.client() as client:
            client.wait_for_workers(count, timeout=120)
        return workers

    def client(self):
        return Client(self.address, set_as_default=False)

    def stop(self):
        for process in self.processes:
            process.kill()
            process.wait()


@pytest.fixture
def dask(tmp_path):
    running = Dask(tmp_path)
    yield running
    running.stop()


def test_a_fit_survives_a_killed_worker_and_gives_the_local_draws(dask, write, tmp_path, monkeypatch):
    data = write("outcome,time,value\nI,10,200\nI,20,400\nI,40,90\n", "seen.csv")
    spec = write(
        """
        model sir
        time 0 to 40 days
        compartments S, I, R
        param beta ~ Uniform(0.1, 1)
        param gamma ~ Uniform(0.05, 0.5)
        init S = 990
        init I = 10
        flow infection: S -> I at beta * I / everyone
        flow recovery: I -> R at gamma
        observe "seen.csv" { I ~ Poisson() }
        """
    )
    model = hbvdsl.load(spec)
    options = {
        "rejection": {"simulations": 12_000, "keep": 2000},
        "smc-abc": {"simulations": 3000, "particles": 300},
        "smc": {"starts": 1, "particles": 200},
        "importance": {"starts": 1},
    }
    local = {method: hbvdsl.fit(model, method, seed=5, **given) for method, given in options.items()}
    spec.unlink()
    data.unlink()
    victim, _ = dask.add_workers(2)
    done, ran_on_victim = [], []

    @contextlib.contextmanager
    def stages(description, total):
        def advance(amount):
            done.append(amount)
            if sum(done) > 4000 and victim.poll() is None:
                with dask.client() as client:
                    counts = client.run(lambda dask_worker: (os.getpid(), dask_worker.state.executed_count))
                ran_on_victim.append(dict(counts.values())[victim.pid])
                if ran_on_victim[-1]:
                    victim.kill()
                    victim.wait()

        yield advance

    # Nothing can be computed in this process.
    monkeypatch.setattr("hbvdsl.execution.batches._Work.program", None)
    with use_scheduler(dask.address):
        spread = {
            "rejection": hbvdsl.fit(model, "rejection", seed=5, progress=stages, **options["rejection"])
        }
        assert victim.poll() is not None
        for method in list(options)[1:]:
            spread[method] = hbvdsl.fit(model, method, seed=5, **options[method])
    for method in options:
        for name in ("beta", "gamma"):
            np.testing.assert_array_equal(spread[method].draws[name], local[method].draws[name])
    with dask.client() as client:
        assert client.list_datasets() in ([], ())


def test_workers_compile_once_redo_lost_tasks_and_pass_errors_on(dask, tmp_path, monkeypatch):
    workers = dask.add_workers(2)

    def noting_traces(x):
        with (tmp_path / "traces").open("a") as file:
            print(os.getpid(), file=file)
        return 2 * x

    def fatal_once(item):
        if item == 5 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return item**2

    def refusing(item):
        raise error("E0702", "not a number")

    with use_scheduler(dask.address):
        batched = Batched(noting_traces)
        for count in (40, 3, 100):
            np.testing.assert_array_equal(batched(np.arange(count)), 2 * np.arange(count))
        traced = list(map(int, (tmp_path / "traces").read_text().split()))
        assert sorted(traced) == sorted(worker.pid for worker in workers)
        shares = run_tasks(lambda _: os.environ["XLA_PYTHON_CLIENT_MEM_FRACTION"], range(8))
        assert set(map(float, shares)) == {0.75 / 2}

        assert list(run_tasks(fatal_once, range(20))) == [item**2 for item in range(20)]
        assert sorted(worker.poll() is None for worker in workers) == [False, True]

        with pytest.raises(HbvError, match="E0702"):
            list(run_tasks(refusing, [1]))
        with (
            monkeypatch.context() as patch,
            pytest.raises(HbvError, match="E0904.*this machine has hbvdsl 0.0"),
        ):
            patch.setattr(remote, "versions", lambda: "hbvdsl 0.0")
            list(run_tasks(abs, [1]))


def test_no_workers_is_a_warning_and_a_lost_scheduler_is_an_error(dask, monkeypatch):
    monkeypatch.setattr(cluster, "_QUIET_SECONDS", 0.2)
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 3)
    warned = []
    monkeypatch.setattr(
        cluster.warnings,
        "warn",
        lambda warning, *_, **__: (
            warned.append(str(warning)),
            "W0901" in warned[-1] and dask.scheduler.kill(),
        ),
    )
    with pytest.raises(HbvError, match="E0905"), use_scheduler(dask.address):
        list(run_tasks(abs, [1]))
    assert sum("W0901" in text for text in warned) == 1


def test_a_scheduler_that_does_not_answer_is_explained(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        port = held.getsockname()[1]
        for address in (" ", f"tcp://127.0.0.1:{port}", f"nonsense://127.0.0.1:{port}"):
            with pytest.raises(HbvError, match="E0903"), use_scheduler(address):
                pass


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(HbvError, match="(?s)E0902.*`dask` extra"), use_scheduler("unused"):
        pass
