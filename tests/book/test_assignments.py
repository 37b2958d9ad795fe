"""Solutions pass their checks; blank notebooks and typical mistakes do not."""

import csv
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest

COURSE = Path(__file__).parents[2] / "book" / "assignments"
NAMES = sorted(path.stem for path in COURSE.glob("source/*/*.ipynb"))

# assignment, the mistake, right code, wrong code, and words of the explanation it should get
MISTAKES = [
    ("1_recurrency", "ends in A", "(x > 0) & (new <= 0)", "new <= 0", "does not end a cycle"),
    (
        "2_batch_means",
        "normal quantile",
        "stats.t.ppf((1 + level) / 2, b - 1)",
        "stats.norm.ppf((1 + level) / 2)",
        "Student's quantile",
    ),
    ("3_fixed_splitting", "forgotten weight", "weight /= n", "pass", "Divide by n"),
    ("4_optimisation", "no logarithm", "-np.log(reached)", "1 - reached", "logarithm"),
    ("4_optimisation", "biased pilot", "(r - 1) / (trials - 1)", "r / trials", "too high"),
    ("5_ams", "ties", "weight *= len(survivors) / N", "weight *= 1 - K / N", "With ties"),
    (
        "5_ams",
        "clones the maximum",
        "start = next(x for x in parent if x > level)",
        "start = parent[-1]",
        "too high",
    ),
    ("6_queues", "wrong weight", "float(n) ** -k", "float(n) ** -(k - 1)", "weight is n"),
    ("7_exact", "two coins", "below(1 - U,", "below(rng.random(),", "one uniform"),
    (
        "7_exact",
        "first term only",
        "total -= term(k + 1, x, y, t, a, b)",
        "pass",
        "upper bound",
    ),
    ("7_exact", "stops at the level", "x = y\n    return x", "x = y\n    return level", "endpoint"),
    ("8_restart", "no merge", "if waiting[k]:\n", "if rng.random() > 1 / n:\n", "Roulette"),
    (
        "8_restart",
        "retrials never split",
        "if x > previous and",
        "if main and x > previous and",
        "Retrials split too",
    ),
    ("9_time", "mean for a draw", "rng.exponential(1 / (b + d))", "1 / (b + d)", "exponential"),
    ("10_static", "negative task", "np.maximum(level - others, 0)", "level - others", "negative"),
    ("11_leaps", "no maximum", "others.max(axis=1), u -", "1e-9, u -", "the largest"),
    (
        "11_leaps",
        "ordinary steps keep their weight",
        "1 / (N + M * odds(U, chances, R))",
        "np.append(np.full(N, 1 / N), 1 / (M * odds(U[N:], chances, R)))",
        "counted twice",
    ),
    ("12_importance", "no charge", "centred = in_B - gamma", "centred = 1.0 * in_B", "centred"),
    (
        "12_importance",
        "plain mean",
        "np.sqrt(np.bincount(band, m * s**2) / np.bincount(band, m))",
        "(np.bincount(band, m * s) / np.bincount(band, m))",
        "root mean square",
    ),
    ("12_importance", "rounds to nearest", "+ rng.random(len(w))", "+ 0.5", "at random"),
    ("12_importance", "cheapest wins", "min(fair,", "min(found,", "clearly less"),
]


def read(folder, name, course=COURSE):
    return nbformat.read(course / folder / name / f"{name}.ipynb", 4)


def is_check(cell):
    return cell.cell_type == "code" and cell.metadata.nbgrader.grade


def with_mistake(name, right, wrong):
    notebook = read("source", name)
    (cell,) = (c for c in notebook.cells if c.metadata.nbgrader.solution and right in c.source)
    cell.source = cell.source.replace(right, wrong)
    return notebook


def failures(notebook):
    """Run the code cells, without the cost of a kernel, and yield those that raise."""
    plt.switch_backend("agg")
    namespace = {"__name__": __name__}
    with plt.rc_context():
        for cell in notebook.cells:
            if cell.cell_type == "code":
                try:
                    exec(cell.source, namespace)
                except Exception as error:
                    yield cell, error
    plt.close("all")


def nbgrader(course, *arguments):
    # The gradebook calls `alembic`, which is on PATH only in an activated environment.
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    command = [sys.executable, "-m", "nbgrader", *arguments]
    subprocess.run(command, cwd=course, env=os.environ | {"PATH": path}, check=True)


@pytest.fixture
def course(tmp_path):
    shutil.copytree(COURSE / "source", tmp_path / "source")
    shutil.copy(COURSE / "nbgrader_config.py", tmp_path)
    return tmp_path


def test_every_assignment_has_a_typical_mistake_and_100_points():
    assert len(NAMES) >= 6 and {mistake[0] for mistake in MISTAKES} == set(NAMES)
    for name in NAMES:
        assert sum(c.metadata.nbgrader.get("points", 0) for c in read("source", name).cells) == 100


@pytest.mark.filterwarnings("error")  # nbgrader gives no points to a check that warns
@pytest.mark.parametrize("name", NAMES)
def test_the_solution_passes(name):
    for _, error in failures(read("source", name)):
        raise error


@pytest.mark.parametrize("name", NAMES)
def test_the_blank_notebook_fails_every_check(name):
    notebook = read("release", name)
    failed = [cell.id for cell, _ in failures(notebook) if is_check(cell)]
    assert failed == [cell.id for cell in notebook.cells if is_check(cell)] != []


@pytest.mark.parametrize(
    ("name", "right", "wrong", "advice"),
    [pytest.param(name, *rest, id=f"{name}: {what}") for name, what, *rest in MISTAKES],
)
def test_a_typical_mistake_fails_with_an_explanation(name, right, wrong, advice):
    cell, error = next(failures(with_mistake(name, right, wrong)))
    assert is_check(cell) and isinstance(error, AssertionError)
    assert advice in str(error)


def test_the_released_notebooks_are_current_and_hold_no_answers(course):
    nbgrader(course, "generate_assignment", "*", "--no-db")
    for name in NAMES:
        released = read("release", name)
        assert released.cells == read("release", name, course).cells, "run `make assignments`"
        for cell, source in zip(released.cells, read("source", name).cells, strict=True):
            assert "SOLUTION" not in cell.source and not cell.get("outputs")
            assert (cell.source != source.source) == source.metadata.nbgrader.solution


def test_grading_with_nbgrader(course):
    name = "4_optimisation"
    nbgrader(course, "generate_assignment", name)
    submissions = {
        "right": read("source", name),
        "wrong": with_mistake(name, "(r - 1) / (trials - 1)", "r / trials"),
        "blank": read("release", name),
    }
    for student, notebook in submissions.items():
        folder = course / "submitted" / student / name
        folder.mkdir(parents=True)
        nbformat.write(notebook, folder / f"{name}.ipynb")
    nbgrader(course, "autograde", name)
    nbgrader(course, "export")
    with open(course / "grades.csv", newline="") as file:
        scores = {row["student_id"]: float(row["score"]) for row in csv.DictReader(file)}
    assert scores == {"right": 50, "wrong": 40, "blank": 0}
