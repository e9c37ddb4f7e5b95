"""Running benchmarks: real worker processes, killed and resumed."""

import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest

import sofdesign as sof
from sofdesign.benchmark import pool, records, suite
from sofdesign.cli import main

PLANTS = ["coupled_tanks", "stirred_reactor"]
SEEDS = range(6)


class Trap(sof.Plant):
    """A plant that makes a call in the worker that receives it."""

    def __init__(self, name, *call):
        super().__init__(1, 1, 1, name=name)
        self.call = call

    def __reduce__(self):
        return self.call[0], self.call[1:]


def untimed(runs):
    return [run | {"seconds": None} for run in runs]


def lines(folder):
    path = folder / "results.jsonl"
    return path.read_bytes().split(b"\n")[:-1] if path.exists() else []


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture(autouse=True)
def no_compleib(tmp_path, monkeypatch):
    monkeypatch.setenv("SOFDESIGN_DATA", str(tmp_path / "data"))
    monkeypatch.delenv("SOFDESIGN_COMPLEIB", raising=False)


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return sof.bench(PLANTS, seeds=SEEDS, out=tmp_path_factory.mktemp("serial"))


def test_a_record_holds_the_design(serial):
    run, design = serial[-1], sof.stabilize(sof.models.stirred_reactor(), seed=5)
    assert (run["plant"], run["seed"], run["status"]) == ("stirred_reactor", 5, "solved")
    assert run["K"] == design.K.tolist() and run["value"] == design.value
    assert run["versions"]["numpy"] == np.__version__ and list(run) == list(records.FIELDS)


def test_a_killed_run_resumes_on_two_workers_with_the_serial_results(serial, tmp_path, capsys):
    arguments = ["bench", *PLANTS, "--seeds", *map(str, SEEDS), "--out", str(tmp_path)]
    with subprocess.Popen([sys.executable, "-m", "sofdesign", *arguments]) as process:
        try:
            wait_for(lambda: lines(tmp_path))
        finally:
            process.kill()
    saved = lines(tmp_path)[:-1]
    (tmp_path / "results.jsonl").write_bytes(b"\n".join([*saved, lines(tmp_path)[-1][:40]]))
    assert main([*arguments, "--jobs", "2", "--json"]) == 0
    out, err = capsys.readouterr()
    assert untimed(json.loads(out)["runs"]) == untimed(serial) and not err
    done = lines(tmp_path)
    assert done[: len(saved)] == saved and len(done) == len(serial)
    assert main(arguments) == 0 and lines(tmp_path) == done
    assert "12 solved" in capsys.readouterr().out


def test_errors_and_crashes_cost_one_run_each(tmp_path):
    (folder := tmp_path / "plants").mkdir()
    (folder / "mine.json").write_text("{")
    (folder / "notes.txt").write_text("not a plant")
    plants = [folder, Trap("dies", os._exit, 9), "HE1", "coupled_tanks"]
    runs = sof.bench(plants, objectives="h2", out=tmp_path)
    assert [run["status"] for run in runs] == ["error", "crashed", "error", "solved"]
    assert "could not be read" in runs[0]["message"] and "status 9" in runs[1]["message"]
    (folder / "mine.json").write_text('{"A": -1, "B": 1, "C": 1, "B1": 1, "C1": [[1], [0]], "D12": [[0], [1]]}')
    again = sof.bench(plants, objectives="h2", out=tmp_path)
    assert again[0]["status"] == "solved" and again[1:] == runs[1:]
    (folder / "mine.json").write_text('{"A": -2, "B": 1, "C": 1}')
    with pytest.raises(ValueError, match="mine has changed"):
        sof.bench(plants, out=tmp_path)
    with pytest.raises(ValueError, match="time limit of 60 s"):
        sof.bench("HE1", time_limit=5, out=tmp_path)


def test_a_run_that_hangs_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "GRACE_SECONDS", 0.5)
    (run,) = sof.bench(Trap("hangs", time.sleep, 600), time_limit=0.1, out=tmp_path)
    assert run["status"] == "timeout" and "timeout" in (tmp_path / "report.html").read_text()


def test_a_dask_cluster_that_loses_a_worker(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    from concurrent.futures import ThreadPoolExecutor

    options = {"n_workers": 0, "host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with distributed.LocalCluster(
        **options, scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    ) as cluster:
        address, state = cluster.scheduler_address, cluster.scheduler.workers
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1", "--nthreads=1"]
        command += ["--no-nanny", "--no-dashboard", "--dashboard-address=127.0.0.1:0", f"--local-directory={tmp_path}"]
        workers = [subprocess.Popen([*command, f"--name=w{i}"]) for i in range(2)]
        try:
            wait_for(lambda: len(state) == 2)
            with ThreadPoolExecutor(1) as thread:
                job = thread.submit(sof.bench, PLANTS, seeds=SEEDS, scheduler=address, out=tmp_path / "out")
                wait_for(lambda: job.done() or any(w.name == "w0" and w.processing for w in list(state.values())))
                workers[0].kill()
                assert untimed(job.result()) == untimed(serial)
            assert len(lines(tmp_path / "out")) == len(serial) and len(state) == 1
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_selection(tmp_path, monkeypatch):
    def names(plants=(), families=(), sizes=(None, None)):
        return [entry.name for entry in suite.select(list(plants), list(families), *sizes)]

    for name in ("AC1", "AC2", "NN1"):
        np.savez(tmp_path / f"{name}.npz", A=[[1]], B=[[1]], C=[[1]])
    assert names([tmp_path]) == ["AC1", "AC2", "NN1"]
    assert names(sizes=(2, 2)) == PLANTS and len(names()) == len(sof.models.names()) + 1
    monkeypatch.setenv("SOFDESIGN_COMPLEIB", str(tmp_path))
    assert names(["ac*", "AC1"]) == names(families=["aircraft"]) == names(families=["AC"]) == ["AC1", "AC2"]
    assert names(["heat_flow:16"], ["compleib"], (4, None)) == ["heat_flow:16", "HE1"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plants": "AC1"}, "models import"),
        ({"families": "aircraft"}, "models import"),
        ({"families": "boats"}, "no family"),
        ({"plants": "ZZ*"}, "no installed plant matches"),
        ({"plants": "absent/plant.mat"}, "no file or folder"),
        ({"plants": []}, "plants is empty"),
        ({"plants": sof.Plant(1, 1, 1)}, "needs a name"),
        ({"plants": [sof.Plant(a, 1, 1, name="twin") for a in (1, 2)]}, "two different plants"),
        ({"min_states": 5000}, "none of the plants"),
        ({"objectives": "h3"}, "objectives must be"),
        ({"seeds": [-1]}, "seeds must be"),
        ({"time_limit": float("nan")}, "time_limit"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"compare": "absent.csv"}, "no absent.csv"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        sof.bench(**options, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_folder_in_use_is_left_alone(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(ValueError, match="would be lost"):
        sof.bench("HE1", out=tmp_path)
    with records.journal(tmp_path / "results.jsonl"), pytest.raises(ValueError, match="another benchmark"):
        sof.bench("HE1", out=tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_a_folder_may_hold_matlab_text_and_csv_plants(tmp_path):
    (tmp_path / "plants" / "sheet").mkdir(parents=True)
    (tmp_path / "plants" / "typed.m").write_text("A = [1]; B = [1]; C = [1];")
    for name in "ABC":
        (tmp_path / "plants" / "sheet" / f"{name}.csv").write_text("2\n")
    runs = sof.bench([tmp_path / "plants"], out=tmp_path / "out")
    assert {run["plant"]: run["status"] for run in runs} == {"sheet": "solved", "typed": "solved"}
