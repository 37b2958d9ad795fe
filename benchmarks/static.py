"""The cost, bias and coverage of `static_probability` over many seeds, beside OpenTURNS's."""

import importlib.util
import json
import math
import subprocess
import sys
import venv
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import rmslit as rl

from . import row
from .static_problems import PROBLEMS, Problem

ENVIRONMENT = Path(__file__).parents[1] / "_build" / "openturns"
SEEDS, PEER_SEEDS = 200, 100
REL_ERROR = 0.02


def openturns_python() -> Path:
    """Return a Python that has OpenTURNS: this one, or else one in an environment of its own."""
    if importlib.util.find_spec("openturns"):
        return Path(sys.executable)
    python = ENVIRONMENT / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    if not (ENVIRONMENT / "ready").exists():
        venv.create(ENVIRONMENT, with_pip=True)
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "openturns==1.28", "scipy"], check=True
        )
        (ENVIRONMENT / "ready").touch()
    return python


def with_openturns() -> dict | None:
    try:
        python = openturns_python()
    except subprocess.CalledProcessError:
        print("OpenTURNS could not be installed, so its figures are left out", file=sys.stderr)
        return None
    command = [python, Path(__file__).with_name("with_openturns.py"), str(PEER_SEEDS)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def cost(values: np.ndarray, steps: np.ndarray, exact: float) -> float:
    return float(np.mean(steps) * np.mean((values / exact - 1) ** 2))


def rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.0f}" if value < 1e6 else "over 1e6"


def peer_figures(runs: list[list[float] | None], exact: float) -> str:
    finished = [run for run in runs if run]
    if len(finished) < len(runs) / 2:
        return "gives up"
    values, errors, steps = np.transpose(finished)
    coverage = np.mean(abs(values - exact) <= 1.96 * errors)
    return f"{rounded(cost(values, steps, exact))} ({coverage:.0%})"


def study(problem: Problem, rel_error: float) -> list[rl.Estimate]:
    options = {"batch": True, "rel_error": rel_error, "progress": False}
    with warnings.catch_warnings(action="ignore"):  # They are counted instead.
        return [rl.static_probability(*problem[:3], seed=seed, **options) for seed in range(SEEDS)]


def run() -> Iterator[dict]:
    theirs = with_openturns()
    for name, problem in PROBLEMS.items():
        estimates, exact = study(problem, REL_ERROR), problem.exact
        values, steps = np.transpose([(e.value, e.steps) for e in estimates])
        coverage = np.mean(
            [low <= exact <= high for low, high in (e.interval() for e in estimates)]
        )
        bias, error = values.mean() / exact - 1, values.std(ddof=1) / exact / math.sqrt(SEEDS)
        ours = cost(values, steps, exact)
        peers = ["not run"] * 2
        if theirs:
            peers = [peer_figures(runs, exact) for runs in theirs["runs"][name].values()]
        warned = sum(bool(e.warnings) for e in estimates)
        yield row(name, ours, "") | {
            "costs": [name, f"{rounded(ours)} ({coverage:.0%})", *peers],
            "ours": [name, rounded(steps.mean()), f"{100 * bias:+.2f} ± {100 * error:.2f}", warned],
        }
    most = max(estimate.steps for estimate in study(PROBLEMS["RP107"], 0.2))
    yield row("Most evaluations for RP107 to 20%", most, "") | {
        "version": theirs and theirs["version"]
    }


def tables(rows: list[dict]) -> dict[str, str]:
    """Return the comparison of costs, and the table of our own bias."""

    def lines(key: str, *header: str) -> str:
        cells = [header, ["---", "--:", "--:", "--:"], *(row[key] for row in rows[:-1])]
        return "\n".join(f"| {' | '.join(map(str, line))} |" for line in cells)

    peer = f" OpenTURNS {rows[-1]['version']} has {PEER_SEEDS}." if rows[-1]["version"] else ""
    costs = lines("costs", "Problem", "rmslit", "OpenTURNS: subset", "OpenTURNS: FORM")
    ours = lines("ours", "Problem", "Evaluations", "Bias, %", "Runs that warn")
    rough = f"At `rel_error=0.2`, RP107 took at most {rows[-1]['value']:,} evaluations."
    return {
        "static": f"{costs}\n\nrmslit has {SEEDS} seeds at `rel_error={REL_ERROR}`.{peer}",
        "static-bias": f"{ours}\n\n{rough}",
    }
