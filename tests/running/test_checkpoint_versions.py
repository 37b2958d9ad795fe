"""A checkpoint outlives the pilot that made it, and is still refused for another model."""

import functools
import json
import math
import pathlib
import shutil

import numpy as np
import pytest
from scipy import stats

import rmslit as rl
from benchmarks import hard_cases, jumps
from rmslit import _storage, analytic
from rmslit._running.waves import Waves
from rmslit.exact._hitting import ExactQuestion
from rmslit.questions.splitting import SplittingQuestion
from rmslit.testing import assert_agrees

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"
ROTATION = [[1, 3], [-3, 1]]
pytestmark = pytest.mark.filterwarnings("ignore:numba cannot compile")


def steady(change=1.0, **options):
    return [rl.steady_state(rl.models.ornstein_uhlenbeck(change, dt=0.2), 3, **options)]


def curve(change=1.0, **options):
    return rl.tail_curve(rl.models.ornstein_uhlenbeck(change, dt=0.2), [1, 2, 3], **options)


def hitting(change=1.0, **options):
    return [rl.hitting_probability(rl.models.random_walk(0.3 / change), 0, 10, **options)]


def learned(change=1.0, **options):
    model = rl.models.ornstein_uhlenbeck(np.multiply(ROTATION, [[change, 1], [1, change]]), 0.05)
    return [rl.steady_state(model, 3, importance="learn", **options)]


def exact(change=1.0, **options):
    score = rl.exact.Score(lambda low, high: (low[0] ** 3, high[0] ** 3)) if change != 1 else None
    walker = rl.exact.BrownianMotion(1.0)
    return [rl.exact.hitting_probability(walker, 0, 1e3, score=score, **options)]


def cells(change):
    return rl.Jumps(functools.partial(lambda birth, x: (birth, x[0]), change), [[1], [-1]], [1])


def passage(change=1.0, **options):
    return [rl.passage_time(cells(change), 8, **options)]


def deadline(change=1.0, **options):
    arrivals = rl.Jumps(functools.partial(lambda rate, x: (rate,), change), [[1]], [0])
    return [rl.hitting_probability(arrivals, None, 10, until=2, **options)]


def level(change=1.0, **options):
    return [rl.quantile(rl.models.ornstein_uhlenbeck(change, dt=0.2), 1e-5, **options)]


def static(change=1.0, **options):
    return [rl.static_probability(lambda x: x[0] + change * x[1], [stats.norm()] * 2, 6, **options)]


ANSWERS = {
    steady: [analytic.ou_tail(3, dt=0.2)],
    curve: analytic.ou_tail([1, 2, 3], dt=0.2),
    hitting: [analytic.gamblers_ruin(1, 10, 0.3)],
    learned: [analytic.ou_tail(3, ROTATION, 0.05)],
    exact: [1e-3],
}
SINCE_VERSION_2 = {
    passage: [sum(stats.poisson.cdf(k, 1) / stats.poisson.pmf(k, 1) for k in range(1, 8))],
    deadline: [stats.poisson.sf(9, 2)],
    level: [analytic.ou_threshold(1e-5, dt=0.2)],
    static: [stats.norm.sf(6 / math.sqrt(2))],
}
each_question = pytest.mark.parametrize("ask", ANSWERS, ids=lambda ask: ask.__name__)


def copied(version, ask, state, folder):
    source = FIXTURES / f"checkpoints-v{version}" / f"{ask.__name__}-{state}.json"
    return pathlib.Path(shutil.copy(source, folder))


def content(path):
    return json.loads(path.read_text())["content"]


@pytest.fixture
def another_pilot(monkeypatch):
    """Give every pilot other random numbers and another cost, as a later release would."""
    for question in (SplittingQuestion, ExactQuestion):

        def plan(self, rel_error, rng, meter, original=question.plan):
            meter.spend(123)
            return original(self, rel_error, np.random.default_rng(2024), meter)

        monkeypatch.setattr(question, "plan", plan)


def forbid_pilots(monkeypatch):
    for question in (SplittingQuestion, ExactQuestion):
        monkeypatch.setattr(question, "plan", lambda *args: pytest.fail("a pilot ran"))


@each_question
def test_a_finished_version_1_file_gives_its_value(ask, tmp_path, another_pilot, monkeypatch):
    path = copied(1, ask, "finished", tmp_path)
    before = content(path)["replicas"]
    results = json.loads((FIXTURES / "checkpoints-v1" / "results.json").read_text())
    estimates = ask(rel_error=0.1, seed=1, checkpoint=path)
    for estimate, old in zip(estimates, results[ask.__name__], strict=True):
        assert estimate.converged and estimate.replicas == old["replicas"]
        assert estimate.value == pytest.approx(old["value"], rel=1e-12)
        assert estimate.rel_error == pytest.approx(old["rel_error"], rel=1e-12)
    assert before.items() <= content(path)["replicas"].items()
    forbid_pilots(monkeypatch)
    assert ask(rel_error=0.1, seed=1, checkpoint=path) == estimates


@each_question
@pytest.mark.parametrize("state", ["finished", "interrupted"])
def test_new_replicas_join_those_of_version_1(ask, state, tmp_path, another_pilot):
    path = copied(1, ask, state, tmp_path)
    before = content(path)["replicas"]
    estimates = ask(rel_error=0.025, seed=1, checkpoint=path)
    for j, (estimate, answer) in enumerate(zip(estimates, ANSWERS[ask], strict=True)):
        old = np.array([float(replica["log_values"]["$array"][j]) for replica in before.values()])
        # They come first. All are divided by the mean time per step, which is about one.
        first = estimate.replica_log_values[: len(old)]
        assert len(old) < estimate.replicas
        assert sorted(first) == pytest.approx(sorted(old), abs=0.02)
        mean = np.average(np.exp(estimate.replica_log_values), weights=estimate.replica_sizes)
        assert estimate.converged and estimate.value == pytest.approx(mean)
        assert_agrees(estimate, answer, max_rel_error=0.025)
    assert before.items() <= content(path)["replicas"].items()


@each_question
@pytest.mark.parametrize("state", ["finished", "interrupted"])
def test_a_version_1_file_of_another_model_is_refused_and_kept(ask, state, tmp_path):
    path = copied(1, ask, state, tmp_path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        ask(1.5, rel_error=0.1, seed=1, checkpoint=path)
    assert path.read_bytes() == before


def test_a_fresh_replica_that_gives_up_casts_doubt_on_those_of_version_1(tmp_path, monkeypatch):
    until = Waves.until
    monkeypatch.setattr(Waves, "until", lambda *given: until(*given)._replace(failure="it stuck"))
    path = copied(1, hitting, "finished", tmp_path)
    (estimate,) = hitting(rel_error=0.1, seed=1, checkpoint=path)
    assert not estimate.converged and "The run stopped, since it stuck" in estimate.warnings[0]


def test_a_migration_that_cannot_be_written_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = copied(1, hitting, "interrupted", tmp_path)
    before = path.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="intact"):
        hitting(seed=1, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("ask", ANSWERS | SINCE_VERSION_2, ids=lambda ask: ask.__name__)
def test_a_version_2_file_goes_on_with_its_own_plan(ask, tmp_path, monkeypatch):
    path = copied(2, ask, "finished", tmp_path)
    before = content(path)
    forbid_pilots(monkeypatch)
    estimates = ask(rel_error=0.025, seed=1, checkpoint=path)
    for estimate, answer in zip(estimates, (ANSWERS | SINCE_VERSION_2)[ask], strict=True):
        assert_agrees(estimate, answer, max_rel_error=0.025)
    assert content(path)["plan"] == before["plan"]
    assert before["replicas"].items() < content(path)["replicas"].items()
    with pytest.raises(ValueError, match="another problem"):
        ask(1.001, seed=1, checkpoint=path)


def test_a_file_with_no_scouts_warns_if_its_model_leaps(tmp_path, monkeypatch):
    path = pathlib.Path(shutil.copy(FIXTURES / "checkpoints-v2/waiting-finished.json", tmp_path))
    stored = len(content(path)["replicas"])
    forbid_pilots(monkeypatch)
    estimate = jumps.waiting_time(0.25, 1e-7).ask(rel_error=0.15, seed=1, checkpoint=path)
    assert estimate.replicas == stored
    assert any("sent no scouts" in warning for warning in estimate.warnings)


def test_a_file_keeps_its_share_of_scouts(tmp_path, monkeypatch):
    path = pathlib.Path(shutil.copy(FIXTURES / "checkpoints-v2/scouted-finished.json", tmp_path))
    before = content(path)
    forbid_pilots(monkeypatch)
    _, ask, exact = hard_cases.server(None)
    estimate = ask(rel_error=0.02, seed=1, checkpoint=path)
    assert before["plan"]["scouts"] == 1 / 16 and content(path)["plan"] == before["plan"]
    assert before["replicas"].items() < content(path)["replicas"].items()
    assert estimate.scouts and not estimate.warnings
    assert_agrees(estimate, exact, max_rel_error=0.02)


def test_a_steady_state_of_objects_resumes_to_the_same_result(tmp_path, monkeypatch):
    def ask(chance, **options):
        model = rl.Chain(lambda word, rng: word + "a" if rng.random() < chance else word[:-1], "")
        return rl.steady_state(model, 5, score=len, rel_error=0.1, seed=1, **options)

    whole = ask(0.25, checkpoint=(path := tmp_path / "run.json"))
    stored = content(path)
    stored["replicas"] = dict(list(stored["replicas"].items())[:10])
    _storage.write(path, "checkpoint", stored)
    forbid_pilots(monkeypatch)
    assert ask(0.25, checkpoint=path) == whole
    with pytest.raises(ValueError, match="another problem"):
        ask(0.26, checkpoint=path)


def walk(high=0.3, unit=1.0):
    def step(x, rng):
        x[0] += unit if rng.random() < (high if x[0] > 8 else 0.3) else -1.0

    return rl.Chain(step, 1)


@pytest.mark.parametrize(
    "change",
    [
        {"model": walk(high=0.35)},
        {"score": lambda x: x[0] + (x[0] > 8)},
        {"importance": lambda x: min(x[0], 9.0)},
        {"stop": lambda x: x[0] == 9},
    ],
)
def test_a_change_in_rare_states_alone_is_refused(change, tmp_path):
    call = {"model": walk(), "importance": lambda x: 1.0 * x[0], "lower": 0, "upper": 10}
    call |= {"seed": 1, "checkpoint": tmp_path / "run.json"}
    rl.hitting_probability(**call)
    with pytest.raises(ValueError, match="another problem"):
        rl.hitting_probability(**call | change)


def test_another_processors_rounding_is_no_change(tmp_path):
    ask = lambda model: rl.steady_state(model, 3, seed=1, checkpoint=tmp_path / "run.json")

    def autoregression(a):
        def step(x, rng):
            x[0] = a * x[0] + 0.5 * rng.standard_normal()

        return rl.Chain(step, 0)

    assert ask(autoregression(0.8)) == ask(autoregression(math.nextafter(0.8, 1)))


def test_a_numpy_with_other_streams_compares_the_law_of_a_step(tmp_path, monkeypatch):
    def original(x, rng):
        x[0] += 1 if rng.random() < 0.3 else -1

    def shifted(chance):
        def step(x, rng):
            rng.random()
            x[0] += 1 if rng.random() < chance else -1

        return step

    def ask(step):
        return rl.hitting_probability(rl.Chain(step, 1), 0, 10, seed=1, checkpoint=tmp_path / "run")

    first = ask(original)
    monkeypatch.setattr("rmslit._running.fingerprint._streams", lambda: 1.0)
    assert ask(shifted(0.3)) == first
    with pytest.raises(ValueError, match="another problem"):
        ask(shifted(0.6))
