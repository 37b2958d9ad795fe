"""Workers, executors, interruption and checkpoints never change a result."""

import concurrent.futures
import errno
import json
import multiprocessing
import os
import pathlib
import shutil
import signal
import subprocess
import sys
import threading
import time
import tracemalloc

import pytest
from scipy import stats

import rmslit as rl
from rmslit import analytic
from rmslit._running import workers
from rmslit.testing import assert_agrees

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"
UP = 0.3
posix = pytest.mark.skipif(os.name != "posix", reason="sends signals")


def step(x, rng):
    x[0] += 1 if rng.random() < UP else -1


def ruin(model, **options):
    return rl.hitting_probability(model, 0, 10, **{"seed": 1} | options)


def stored(path):
    return json.loads(path.read_text())["content"]["replicas"] if path.exists() else {}


@pytest.mark.parametrize("method", ["auto", "fixed", "fixed_effort", "ams"])
def test_same_seed_same_result_whoever_runs_it(coarse_ou, method):
    ask = lambda **options: rl.steady_state(coarse_ou, 3, method=method, **{"seed": 1} | options)
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        assert ask(workers=1) == ask(workers=2) == ask(executor=threads) != ask(seed=2)


def test_the_same_holds_when_the_budget_runs_out(coarse_ou):
    ask = lambda workers: rl.steady_state(
        coarse_ou, 4, rel_error=1e-3, max_steps=2e6, seed=1, workers=workers
    )
    assert ask(1) == ask(2)


def test_processes_see_changed_globals_and_report_failures(monkeypatch):
    def fails_away_from_home(x, rng, home=os.getpid()):  # noqa: B008
        if os.getpid() != home:
            raise KeyError("no licence")
        step(x, rng)

    model, spawn = rl.Chain(step, 1), multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawn) as processes:
        for up in (0.3, 0.4):
            monkeypatch.setitem(globals(), "UP", up)
            estimate = ruin(model, executor=processes, score=lambda x: x[0])
            assert estimate == ruin(model, workers=1, score=lambda x: x[0])
            assert_agrees(estimate, analytic.gamblers_ruin(1, 10, up))
        with (
            pytest.warns(RuntimeWarning),
            pytest.raises(rl.SimulationError, match="licence") as error,
        ):
            ruin(rl.Chain(fails_away_from_home, 1), executor=processes)
        assert error.value.state == [1]


@posix
def test_dask_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    notebook = {"__name__": "__main__"}
    exec(
        "p = 0.3\ndef up(rng): return rng.random() < p\ndef step(x, rng): x[0] += 2 * up(rng) - 1",
        notebook,
    )
    model, path, killed = rl.Chain(notebook["step"], 1), tmp_path / "run.json", []
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victim, finished = min(client.run(os.getpid).values()), threading.Event()

        def kill():
            while len(stored(path)) < 10 and not finished.wait(0.01):
                pass
            os.kill(victim, signal.SIGKILL)
            killed.append(len(stored(path)))

        killer = threading.Thread(target=kill)
        killer.start()
        try:
            estimate = ruin(model, rel_error=0.004, executor=client.get_executor(), checkpoint=path)
        finally:
            finished.set()
            killer.join()
        assert ruin(model, rel_error=0.2, executor=client) == ruin(model, rel_error=0.2)
    assert 0 < killed[0] < estimate.replicas
    assert estimate == ruin(model, rel_error=0.004, workers=1)


@posix
@pytest.mark.parametrize("sent", ["SIGINT", "SIGKILL"])
def test_an_interrupted_run_resumes_to_the_same_result(ou, tmp_path, sent):
    path = tmp_path / "run.json"
    code = (
        "import signal, rmslit as rl; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "rl.steady_state(rl.models.ornstein_uhlenbeck(), 3, rel_error=1e-4, seed=1, workers=2, "
        f"checkpoint={str(path)!r})"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], stderr=subprocess.PIPE, text=True
    ) as process:
        while len(stored(path)) < 40 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.Signals[sent])
        errors = process.communicate(timeout=120)[1]  # Left alone, it would run for many minutes.
    assert process.returncode and (sent == "SIGKILL" or "KeyboardInterrupt" in errors)
    ask = lambda **options: rl.steady_state(ou, 3, rel_error=0.01, seed=1, **options)
    assert len(stored(path)) >= 40 and ask(checkpoint=path) == ask()


@pytest.mark.filterwarnings("ignore:numba cannot compile")
def test_finished_replicas_are_not_run_again_and_a_tighter_error_extends(tmp_path):
    class Counted:
        calls = 0

        def __call__(self, x, rng):
            self.calls += 1
            step(x, rng)

    model, path = rl.Chain(Counted(), 1), tmp_path / "run.json"
    rough = ruin(model, rel_error=0.1, checkpoint=path)
    before, fine = stored(path), ruin(model, rel_error=0.04, checkpoint=path)
    assert before.items() <= stored(path).items()
    assert fine.replicas > rough.replicas and model.step.calls < rough.steps + fine.steps
    model.step.calls = 0
    assert (
        ruin(model, rel_error=0.04, checkpoint=path) == fine and model.step.calls < fine.steps / 2
    )
    assert_agrees(fine, analytic.gamblers_ruin(1, 10, 0.3), max_rel_error=0.04)


def test_a_run_without_a_seed_resumes(walk, tmp_path):
    ask = lambda: ruin(walk, seed=None, checkpoint=str(tmp_path / "run.json"))
    assert ask() == ask()


def test_a_larger_budget_goes_on(walk, tmp_path):
    path = tmp_path / "run.json"
    assert not ruin(walk, rel_error=0.01, max_steps=3e5, checkpoint=path).converged
    before, estimate = stored(path), ruin(walk, rel_error=0.01, checkpoint=path)
    assert before and before.items() <= stored(path).items()
    assert_agrees(estimate, analytic.gamblers_ruin(1, 10, 0.3), max_rel_error=0.01)


@pytest.mark.parametrize(
    ("ask", "text"),
    [
        (lambda m, path: rl.hitting_probability(m, 0, 11, seed=1, checkpoint=path), "threshold"),
        (lambda m, path: rl.steady_state(m, 10, seed=1, checkpoint=path), "question"),
        (lambda m, path: ruin(m, seed=2, checkpoint=path), "seed"),
        (lambda m, path: ruin(m, method="ams", checkpoint=path), "method"),
        (lambda m, path: ruin(rl.models.random_walk(0.301), checkpoint=path), "pilot"),
        (lambda m, path: ruin(rl.models.random_walk(0.3, 2), checkpoint=path), "x0"),
    ],
)
def test_a_file_from_another_problem_is_refused_and_kept(walk, tmp_path, ask, text):
    ruin(walk, checkpoint=(path := tmp_path / "run.json"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another problem: its {text}"):
        ask(walk, path)
    assert path.read_bytes() == before


def test_a_rescaled_model_is_refused_although_its_ranks_are_the_same(tmp_path):
    def ask(noise):
        model = rl.SDE(lambda x: -x[0], noise, 0, dt=0.2)
        return rl.steady_state(model, 1, method="monte_carlo", seed=1, checkpoint=tmp_path / "run")

    ask(1)
    with pytest.raises(ValueError, match="another problem"):
        ask(2)


@pytest.mark.parametrize(
    ("damage", "text"),
    [
        (lambda data: data[: len(data) // 2], "damaged"),
        (lambda data: b"", "damaged"),
        (lambda data: data.replace(b'"size": 1,', b'"size": 7,', 1), "checksum"),
        (lambda data: bytes(range(256)), "damaged"),
        (lambda data: b'{"thesis": "my only copy"}', "not an rmslit checkpoint"),
        (lambda data: data.replace(b'"version": 3', b'"version": 99'), "upgrade"),
    ],
)
def test_a_damaged_file_is_refused_and_kept(walk, tmp_path, damage, text):
    ruin(walk, checkpoint=(path := tmp_path / "run.json"))
    path.write_bytes(before := damage(path.read_bytes()))
    with pytest.raises(ValueError, match=text):
        ruin(walk, checkpoint=path)
    assert path.read_bytes() == before


def test_a_full_disk_leaves_the_file_intact(walk, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    ruin(walk, checkpoint=(path := tmp_path / "run.json"))
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"cannot write the checkpoint \(No space"):
        ruin(walk, rel_error=0.02, checkpoint=path)
    assert path.read_bytes() == before and os.listdir(tmp_path) == ["run.json"]


def test_a_missing_folder_fails_before_any_work(walk, tmp_path):
    with pytest.raises(OSError, match="cannot write the checkpoint"):
        ruin(walk, rel_error=1e-6, checkpoint=tmp_path / "missing" / "run.json")


def test_a_version_1_checkpoint_resumes(walk, tmp_path):
    path = pathlib.Path(shutil.copy(FIXTURES / "checkpoint-v1.json", tmp_path))
    before = stored(path)
    estimate = ruin(walk, rel_error=0.03, checkpoint=path)
    assert estimate.replicas > len(before) >= 32 and before.items() <= stored(path).items()
    assert estimate.replica_log_values[0] == before["0"]["log_values"]["$array"][0]
    assert_agrees(estimate, analytic.gamblers_ruin(1, 10, 0.3))


def test_progress_bar_only_on_request_for_a_short_run(walk, capsys):
    ruin(walk, progress=False)
    assert capsys.readouterr() == ("", "")
    ruin(walk, progress=True)
    assert "steps" in capsys.readouterr().err


def test_memory_does_not_grow_with_the_run(walk):
    def peak(max_steps):
        tracemalloc.start()
        rl.hitting_probability(
            walk, 0, 4, method="fixed", rel_error=1e-5, max_steps=max_steps, workers=1
        )
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    ruin(walk)
    assert peak(1.5e8) < 1.5 * peak(3e7) < 1e8


class Counting(concurrent.futures.ThreadPoolExecutor):
    """Keeps the names of the functions that it is given."""

    def __init__(self):
        super().__init__(2)
        self.names = set()

    def submit(self, function, *args):
        self.names.add(function.__name__)
        return super().submit(function, *args)


class Uncompiled:
    def __call__(self, x, rng):
        step(x, rng)


SHARED = {
    "python": lambda **options: ruin(rl.Chain(Uncompiled(), 1), rel_error=0.2, **options),
    "search": lambda **options: ruin(
        rl.Chain(Uncompiled(), [1, 0]), rel_error=0.3, max_steps=4e5, importance="learn", **options
    ),
    "static": lambda **options: rl.static_probability(
        sum, [stats.norm()] * 3, 7, seed=1, **options
    ),
}


@pytest.mark.filterwarnings("ignore:numba cannot compile")
@pytest.mark.parametrize("name", SHARED)
def test_pilots_use_the_workers_and_give_the_same_result(monkeypatch, name):
    monkeypatch.setattr(workers, "WORTH_SENDING", 0)
    with Counting() as threads:
        estimate = SHARED[name](executor=threads)
    assert "_do" in threads.names
    assert estimate == SHARED[name](workers=1) == SHARED[name](workers=2)
