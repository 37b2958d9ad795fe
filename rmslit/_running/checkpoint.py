"""The file from which an interrupted run resumes: its plan, and its finished replicas."""

from __future__ import annotations

import itertools
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Generic

import numpy as np

from .. import _checks, _storage
from .._engine.findings import Findings
from .._engine.meter import Meter
from .._sample import Replica, Stats
from .._types import FilePath, Seed
from . import data, datum
from .fingerprint import Fingerprint
from .plan import AnyPlan, Plan

PLANNING, REPLICAS, REPORTING = range(3)
"""The parts of a run, each of which draws from its own children of the seed."""
SAVING = 1 / 20
"""The most of the run time that writing the file may take."""
PARAMETERS = ("x0", "velocity", "rate")
"""The parts of a problem that may differ by rounding. A threshold may not: a score can equal it."""


class Checkpoint(Generic[Stats]):
    """What a run has done so far, mirrored in a file if there is a ``path``.

    Attributes
    ----------
    replicas : dict
        Those of the plan, by their index.
    inherited : list
        Those that a version 1 file had. Their plan is lost, so only their values count.
    settled : int
        How many replicas a run must begin with. A plan that has lost or gained fields since it was
        stored may call for other waves than it did, and a finished run must keep its value.
    """

    def __init__(
        self,
        path: FilePath | None,
        problem: Mapping[str, object],
        given: Mapping[str, object],
        seed: Seed,
        stats: type[Stats],
    ) -> None:
        self.path, self.due, self.unsaved, self.read_only = path, 0.0, False, False
        entropy = _checks.seed_sequence(seed).generate_state(4).tolist()
        problem = _storage.encode(problem)
        self.content: dict[str, Any] = {"problem": problem, "seed": {"entropy": entropy}}
        self.content |= {"plan": None, "inherited": {"count": 0, "steps": 0}, "replicas": {}}
        if path is not None and Path(path).expanduser().exists():
            self._open(path)
            for name, value in problem.items():
                self.require(name, _same(name, self.content["problem"].get(name), value))
            self.require("seed", seed is None or self.content["seed"]["entropy"] == entropy)
        else:
            self.unsaved = True
            self.save()  # A path that cannot be written should fail before the pilot.
        self.first: int = self.content["inherited"]["count"]
        self.settled, self.ran = 0, False
        self.given, self.data = given, {} if path is None else data.collect(given)
        self.replicas: dict[int, Replica[Stats]] = {}
        self.inherited: list[Replica[None]] = []
        for key in sorted(self.content["replicas"], key=int):
            fields, index = _storage.decode(self.content["replicas"][key]), int(key) - self.first
            if index < 0:
                self.inherited.append(Replica(**fields | {"stats": None}))
            else:
                fields["stats"] = _storage.record(stats, fields["stats"])
                self.replicas[index] = Replica(**fields)

    def _open(self, path: FilePath) -> None:
        version, content = _storage.read(path, "checkpoint")
        if version == 1:
            count = max(map(int, content["replicas"]), default=-1) + 1
            steps = (content.pop("pilot") or {"steps": 0})["steps"] if count else 0
            content |= {"plan": None, "inherited": {"count": count, "steps": steps}}
            self.read_only = count > 0  # Until fresh replicas have shown it to be this problem's.
        self.content = content

    def rng(self, part: int, index: int | None = None) -> np.random.Generator:
        """Return the generator of one part of the run, or of one replica."""
        key = (part,) if index is None else (part, self.first + index)
        child = np.random.SeedSequence(self.content["seed"]["entropy"], spawn_key=key)
        return np.random.Generator(np.random.SFC64(child))  # The fastest of NumPy's own.

    @property
    def inherited_steps(self) -> int:
        """The steps behind the inherited replicas, their pilot's included."""
        return self.content["inherited"]["steps"] + sum(old.steps for old in self.inherited)

    def stored_plan(self, kind: type[AnyPlan]) -> tuple[AnyPlan, int] | None:
        """Return the plan and the steps that it cost, if planning has finished."""
        if self.content["plan"] is None:
            return None
        plan = _storage.record(kind, _storage.decode(self.content["plan"]))
        if _storage.encode(plan) != self.content["plan"]:
            self.settled = next(i for i in itertools.count() if i not in self.replicas)
        return plan, self.content["steps"]

    @property
    def findings(self) -> Findings | None:
        """What planning saw of the answer, if the file says."""
        stored = self.content.get("findings")
        return stored and _storage.record(Findings, _storage.decode(stored))

    def keep_plan(self, plan: Plan, meter: Meter, fingerprint: Fingerprint) -> None:
        """Store a new plan, with what it cost and found, and what its model does."""
        versions = {name: sys.modules[name].__version__ for name in ("rmslit", "numpy", "numba")}
        self.content |= {"plan": _storage.encode(plan, objects=False), "steps": meter.steps}
        self.content["findings"] = _storage.encode(meter.findings)
        self.content |= {"fingerprint": _storage.encode(fingerprint), "versions": versions}
        self.content["data"] = self._constant_data()
        self.unsaved = True
        self.save()

    def recognise(self, fingerprint: Fingerprint) -> None:
        """Refuse a model that has other data than the stored plan's model, or does other things."""
        before = _storage.decode(self.content.setdefault("data", self._constant_data()))
        for name, now in self.data.items():
            if name in before and (change := datum.difference(before[name], now)):
                self._refuse(f"its pilot's {name} was {change}")
        stored = _storage.record(Fingerprint, _storage.decode(self.content["fingerprint"]))
        self.require("pilot's model, score, importance or stop", stored.matches(fingerprint))

    def _constant_data(self) -> dict[str, Any]:
        """Forget what has changed since the call began, such as a counter or a cache; encode it."""
        now = _storage.encode(data.collect(self.given))
        self.data = {k: old for k, old in self.data.items() if _storage.encode(old) == now.get(k)}
        return _storage.encode(self.data)

    def add(self, index: int, replica: Replica[Stats]) -> None:
        """Keep a replica. The file follows as often as its share of the run time allows."""
        self.replicas[index], self.ran = replica, True
        if self.path is not None:
            self.content["replicas"][str(self.first + index)] = _storage.encode(replica)
            self.unsaved = True
            if time.monotonic() >= self.due:
                self.save()

    def save(self) -> None:
        """Bring the file up to date."""
        if self.path is not None and self.unsaved and not self.read_only:
            start = time.monotonic()
            _storage.write(self.path, "checkpoint", self.content)
            self.due, self.unsaved = start + (time.monotonic() - start) / SAVING, False

    def close(self) -> None:
        """Save the file, less any data that the replicas have shown to be no constants."""
        if self.path is not None and self.ran:
            for name in self.data.keys() - self._constant_data().keys():
                self.content["data"].pop(name, None)
                self.unsaved = True
        self.save()

    def require(self, what: str, same: bool) -> None:
        """Refuse the file unless ``what`` is the same as in this call."""
        if not same:
            self._refuse(f"its {what} differs")

    def _refuse(self, reason: str) -> None:
        raise ValueError(
            f"the checkpoint {self.path} belongs to another problem: {reason}. "
            "The file is untouched; repeat the original call, or give another path"
        )


def _same(name: str, stored: object, value: object) -> bool:
    """Tell whether an encoded part of the problem is as it was."""
    if name not in PARAMETERS or stored is None or value is None:
        return stored == value
    return not datum.difference(
        *(datum.summary(np.ravel(_storage.decode(v))) for v in (stored, value))
    )
