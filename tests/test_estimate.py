"""The result object: immutable, printable, storable and drawable."""

import dataclasses
import json
import math
import pathlib
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rmslit as rl
from rmslit._sample import Replica, Sample

FIXTURES = pathlib.Path(__file__).parent / "fixtures"
numbers = st.floats() | st.integers(-(2**62), 2**62)


@pytest.fixture(scope="module")
def estimate(coarse_ou):
    return rl.steady_state(coarse_ou, 3, paths=4, seed=1)


def test_it_is_immutable(estimate):
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimate.log_value = 0
    with pytest.raises(TypeError):
        estimate.details["levels"] = ()
    for array in (estimate.levels, estimate.paths[0]):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(AttributeError, match="alpha_A"):
        _ = estimate.alpha


def test_it_prints_and_text_stays_text():
    estimate = rl.Estimate(math.log(1.2345e-7), 0.02, 1234567, warnings=("<script>&",))
    assert "1.234e-07 ± 2%" in repr(estimate).replace("235", "234") and "1,234,567" in repr(
        estimate
    )
    assert "&lt;script&gt;&amp;" in estimate._repr_html_()
    assert "2.500e-1000" in repr(rl.Estimate(math.log(2.5) - 1000 * math.log(10), 0.1, 1))


@given(st.floats(-700, 0), st.floats(0, 10), st.floats(1, 1e4), st.floats(0.01, 0.98))
def test_intervals_nest_around_the_value(log_value, rel_error, dof, level):
    estimate = rl.Estimate(log_value, rel_error, 1, dof=dof)
    (low, high), (lower, higher) = estimate.interval(level), estimate.interval(level + 0.01)
    assert 0 <= lower <= low <= estimate.value <= high <= higher <= 1


@given(st.lists(st.floats(0.01, 100), min_size=2, max_size=30), st.floats(-3000, 0))
def test_the_error_bar_is_the_textbook_one_at_any_scale(values, shift):
    logs = np.log(values) + shift
    mean = Sample([Replica(1, 1, np.array([v]), {}) for v in logs]).mean(logs)
    assert mean.log_value == pytest.approx(math.log(np.mean(values)) + shift, abs=1e-9)
    error = np.std(values, ddof=1) / np.mean(values) / math.sqrt(len(values))
    assert mean.rel_error == pytest.approx(error, abs=1e-9) and 1 <= mean.dof <= len(values) - 1


def test_it_survives_json_and_pickle(estimate, tmp_path):
    estimate.save(path := tmp_path / "résultat.json")
    json.loads(path.read_text(), parse_constant=pytest.fail)
    assert rl.Estimate.load(path) == estimate == pickle.loads(pickle.dumps(estimate))


@given(numbers, st.lists(st.floats(), max_size=5), st.text())
def test_any_details_survive_json(tmp_path_factory, number, values, text):
    details = {"number": number, "array": np.array(values).reshape(-1, 1), "none": None}
    estimate = rl.Estimate(-math.inf, math.inf, 0, False, warnings=(text,), details=details)
    estimate.save(path := tmp_path_factory.getbasetemp() / "any.json")
    assert rl.Estimate.load(path) == estimate


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again_still_loads(estimate, tmp_path, encoding):
    estimate.save(path := tmp_path / "estimate.json")
    text = json.dumps(json.loads(path.read_text()), indent=2, sort_keys=True)
    path.write_text(text, encoding=encoding, newline="\r\n")
    assert rl.Estimate.load(path) == estimate


def test_a_version_1_file_opens_whole(tmp_path):
    estimate = rl.Estimate.load(FIXTURES / "estimate-v1.json")
    rl.testing.assert_agrees(estimate, 1e-5)
    assert estimate.converged and len(estimate.paths) == 2 and estimate.levels.dtype == float
    assert estimate.importance([3.0, -1.0]) > estimate.importance([0.0, 0.0]) + 5
    estimate.save(tmp_path / "again.json")
    contents = [
        json.loads(p.read_text())["content"]
        for p in (FIXTURES / "estimate-v1.json", tmp_path / "again.json")
    ]
    assert contents[0] == contents[1]


def test_plots_draw_the_estimates_own_numbers(estimate, coarse_ou):
    curve = rl.tail_curve(coarse_ou, [2, 1, 3], seed=2)
    line = rl.plots.tail_curve(curve).axes[0].lines[0]
    assert line.get_xydata().tolist() == sorted([e.threshold, e.value] for e in curve)
    line = rl.plots.return_times(curve, dt=0.2).axes[0].lines[0]
    assert line.get_ydata()[-1] == pytest.approx(0.2 * curve[2].return_time)
    assert np.array_equal(
        rl.plots.paths(estimate).axes[0].lines[0].get_ydata(), estimate.paths[0][:, 0]
    )
    assert rl.plots.diagnostics(estimate).axes[2].lines[0].get_ydata()[-1] == pytest.approx(1)
    contours = rl.plots.importance(lambda x: x[0] - x[1], [0, 1, 2], [0, 5]).axes[0].collections[0]
    assert (contours.zmin, contours.zmax) == (-5, 2)
    with pytest.raises(ValueError, match="paths=20"):
        rl.plots.paths(curve[0])
    plt.close("all")


def test_curves_leave_out_the_thresholds_that_have_no_estimate(coarse_ou):
    with pytest.warns(rl.EstimateWarning, match="No estimate"):
        capped = lambda x: min(x[0], 2.5)
        curve = rl.tail_curve(coarse_ou, [3, 1, 2], score=capped, max_steps=1e7, seed=2)
    for plot in (rl.plots.tail_curve, rl.plots.return_times):
        assert plot(curve).axes[0].lines[0].get_xdata().tolist() == [1, 2]
        rough = rl.Estimate(-9.0, math.inf, 1, False, details={"threshold": 3})  # From planning.
        assert plot([*curve[1:], rough]).axes[0].lines[0].get_xdata().tolist() == [1, 2]
    for dt, unit in [(None, "steps"), (0.2, "model time")]:
        assert rl.plots.return_times(curve, dt).axes[0].get_ylabel() == f"return time ({unit})"
    with pytest.raises(ValueError, match="reached its threshold"):
        rl.plots.return_times(curve[:1])
    plt.close("all")


def test_a_version_1_file_with_a_learned_importance_can_steer_again():
    old = rl.Estimate.load(FIXTURES / "estimate-v1-learned.json")
    model = rl.models.ornstein_uhlenbeck([[1, 3], [-3, 1]], dt=0.05)
    new = rl.steady_state(model, 3, importance=old.importance, seed=2)
    rl.testing.assert_agrees(new, old.value, exact_rel_error=old.rel_error, max_rel_error=0.12)


def test_a_version_2_file_opens_whole(tmp_path):
    estimate = rl.Estimate.load(FIXTURES / "estimate-v2.json")
    assert estimate.importance_kind == "forecast" and estimate.search_steps > 0
    assert estimate.importance([2.0, -2.0]) > estimate.importance([0.0, 0.0]) + 3
    estimate.save(tmp_path / "again.json")
    paths = FIXTURES / "estimate-v2.json", tmp_path / "again.json"
    before, after = (json.loads(path.read_text())["content"] for path in paths)
    assert before == after


@pytest.mark.parametrize("method", ["auto", "ams", "monte_carlo"])
def test_no_panel_of_the_diagnostics_is_empty(walk, method):
    estimate = rl.hitting_probability(walk, 0, 6, method=method, rel_error=0.2, seed=1)
    assert all(len(ax.lines[0].get_xdata()) for ax in rl.plots.diagnostics(estimate).axes)
    plt.close("all")
