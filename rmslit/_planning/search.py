"""Find the importance and its levels: propose a few candidates, and let a `race` choose.

1. Plain paths give a linear `forecast` of the score.
2. Exploration, which follows neither that nor the score, gives a Markov state model.
3. The score, the forecast and a fit to that model each get levels from it, and a short trial.
4. So do the same three with levels from a pilot, and plain simulation.

If the budget is too small for any trial to reach the event, the first candidate runs untried.

No short trial can show a route that it never takes. So an importance that the Markov state model
shows to lack one starts far behind, and the estimate warns if it wins all the same.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import cache, cached_property, partial

from .._engine import scouts
from .._engine.engine import Engine
from .._engine.meter import GaveUp, Meter
from .._running.plan import SplittingPlan
from .._running.replica import per_step
from .._running.waves import FIRST
from .._sample import Sample
from ..learned import Forecast, LearnedImportance
from ..methods.scheme import Request
from . import axes, design, ladder, race, relu, scouting
from .axes import A_ROUTE, Explored
from .bulk import observe
from .faces import faces
from .forecast import forecast, main_directions
from .race import Trial
from .warm_up import WarmUp

LONGEST_SEARCH, LEAST_LONGEST = 1 / 800, 1e7
"""Exploration may take this part of the default budget, but no more of the actual one than a race
may. On any model it may take so many steps, up to twice a race's part: the candidates depend on it.
"""
FIRST_ALLOWANCE, SHORTEST, DEAREST = 5, 1e5, 1e4
"""A candidate first gets so many times an ideal trial's steps, and at least so many steps. An ideal
cost above the last is not believed.
"""
SMALL = 0.1
"""The effort of a pilot for which the race had too few steps."""
DOUBTED = 100
"""The handicap of an importance that lacks a route, or that the user has ruled out."""
ROUGHLY = 0.1
"""Noise in the cells can put this part of the way outside a fit, or of the time in a trap. Nor is
a true cost less than this part of the ideal that they give.
"""
LONG_STAY = 2e7
"""The trial of a trap may take so many steps, even where the engine's patience is less."""
THOROUGH = 0.1
"""After a race, sampling to this error makes up for an exploration that was cut short."""

Guide = Callable[[], LearnedImportance | None]
"""It gives an importance when that is first needed; or None, for the problem's own."""


def plan(engine: Engine, request: Request, warm: WarmUp | None) -> SplittingPlan:
    """Plan with the best importance that can be found; without ``request.search``, its own."""
    problem, rng, meter, start = engine.problem, engine.rng, engine.meter, engine.steps
    allowance = min(LONGEST_SEARCH * problem.default_steps, race.SHARE * meter.remaining)
    allowance = max(allowance, LEAST_LONGEST) * math.sqrt(request.effort)
    allowance = min(allowance, 2 * race.SHARE * meter.remaining)
    is_tight = 2 * race.SHARE * meter.remaining < LEAST_LONGEST
    meter.announce("exploring")
    explorer = Engine(problem.steered_by(None) if problem.steered else problem, rng, meter)
    bulk = observe(explorer, warm, allowance / 4 * request.effort)
    planes = faces(explorer, bulk)
    guess = forecast(problem, bulk, planes)
    explored = axes.search(explorer, bulk, guess, planes, allowance)
    if explored and request.hazard and not problem.hazard:  # There may be leaps on the way.
        leaps, hazard = scouting.trial(explorer, scouting.on_the_way(explorer, explored.msm.probes))
        if leaps:
            engine, explorer = (scouting.watching(each, hazard) for each in (engine, explorer))
            allowance = min(allowance, 2 * race.SHARE * meter.remaining)
            explored = axes.search(explorer, bulk, guess, planes, allowance)
    explored = explored if explored and explored.msm.value.any() else None
    guess = guess if request.search and not problem.score_is_state else None
    field = _Field(engine, request, warm, explored, main_directions(bulk, guess).shape[1] > 1)
    found = field.best(guess)
    mismatch = found.mismatch
    if request.particles or not request.restarts:  # The candidates are plans for RESTART.
        found = field.by_pilot(lambda: found.importance, meter, request)
    if is_tight and found.traits.splits and (explored is None or explored.msm.cut_short):
        found = dataclasses.replace(found, needed_error=THOROUGH if field.can_race else 0.0)
    rough = explored.rough if explored else 0.0
    steps = meter.steps - start
    return dataclasses.replace(found, search_steps=steps, rough=rough, mismatch=mismatch)


def _is_stuck(trial: Trial) -> bool:
    """Tell whether nearly all of a trial's steps went to replicas that did not end."""
    return trial.finished_steps < ROUGHLY * trial.steps


@dataclasses.dataclass
class _Field:
    """The candidates for a problem."""

    engine: Engine
    request: Request
    warm: WarmUp | None
    explored: Explored | None
    foresees: bool
    """Whether the forecast goes before the score, since it depends on more than one direction."""

    @property
    def can_race(self) -> bool:
        """Whether the budget has room for trials."""
        return race.SHARE * self.engine.meter.budget >= SHORTEST

    def best(self, guess: Forecast | None) -> SplittingPlan:
        """Race them, and return the winner's plan with the size that its trial calls for."""
        engine, request, meter = self.engine, self.request, self.engine.meter
        meter.announce("trying plans")
        target = max(request.rel_error, min(design.FINE))  # Finer targets share one plan.
        ideal = min(self.explored.msm.cost, DEAREST) if self.explored else 0.0
        allowance = max(FIRST_ALLOWANCE * ideal / target, SHORTEST)
        trials = sorted(self.trials(guess), key=lambda trial: trial.handicap)
        winner = trials[0]
        if self.can_race:
            winner = self._race(trials, allowance, target)
            if not winner.has_arrived and request.method == "auto":
                winner = self.plain  # It may need many steps to arrive, but nothing misleads it.
                steps = min(engine.steps, engine.patience, race.SHARE * meter.remaining)
                winner.extend(engine, steps, error=2)
        if not winner.has_arrived:
            winner = self._unrefuted([trial for trial in trials if trial is not self.plain])
        found = winner.measured
        if winner.cost < math.inf:
            wanted = design.replica_variance(engine, request, winner.cost)
            found = design.scaled(found, engine, found.variance / wanted)
            found = design.unhurried(found, meter, target)
        return dataclasses.replace(found, mismatch=math.inf if self._lacks(winner, guess) else 1.0)

    def _race(self, trials: list[Trial], allowance: float, target: float) -> Trial:
        """Return the winner of the race.

        A plan that misses a trap is cheap, and may find more probability, for that very reason. So
        those that lead into it first race alone, until the winner has been there. If nearly all of
        its steps go to a stay that never ends, the budget cannot pay for the trap.
        """
        engine, trusted = self.engine, [trial for trial in trials if trial.handicap == 1]
        if self._trap and trusted:
            most = min(max(engine.patience, LONG_STAY), race.SHARE * engine.meter.remaining)
            apart = Engine(engine.problem, engine.rng, engine.meter.part(most / race.SHARE))
            winner = race.run(apart, trusted, allowance, target)
            steps = float(winner.steps)
            while winner.has_arrived and not self._has_entered(winner) and steps < most:
                winner.extend(engine, steps := min(race.GROWTH * steps, most), error=0)
            if winner.has_arrived and not _is_stuck(winner):
                return winner
            trials = [trial for trial in trials if trial not in trusted]
        return race.run(engine, trials, allowance, target)

    def _has_entered(self, trial: Trial) -> bool:
        """Tell whether a trial has followed a path into the trap and out again.

        The ideal cost of the Markov state model includes the long stays there. So a trial whose
        finished replicas cost far less than that cannot have had one.
        """
        assert self.explored is not None
        cost = trial.finished_steps * trial.mean.rel_error**2
        return ROUGHLY * self.explored.msm.cost <= cost < math.inf and not _is_stuck(trial)

    def _unrefuted(self, trials: list[Trial]) -> Trial:
        """Return the first candidate that has had no fair trial, and that the budget can pay for.

        Any other with a plan comes next, since the event has been seen if there is a plan at all.
        But if that has long been tried in vain, it is better to say why another has failed.
        """
        meter = self.engine.meter
        self.request = self.request._replace(effort=min(self.request.effort, SMALL))
        for trial in trials:
            if trial.plan is None and not trial.failure:
                try:
                    trial.plan = trial.prepare(meter)
                except GaveUp as reason:
                    trial.failure = reason
            affordable = trial.plan and design.SPARE * trial.plan.cost < meter.remaining
            if affordable and len(trial.replicas) < FIRST and not trial.failure:
                return trial
        failures = [trial.failure for trial in trials if trial.failure]
        hopeless = lambda trial: failures and 2 * trial.steps > self.engine.patience
        if planned := [trial for trial in trials if trial.plan and not hopeless(trial)]:
            return min(planned, key=lambda trial: bool(trial.failure))
        raise max(failures, key=lambda reason: reason.highest_score)

    @property
    def _trap(self) -> bool:
        """Whether cells that plain paths hardly visit hold some of the time of a steady state."""
        return bool(self.explored and self.warm and self.explored.msm.hidden_time() > ROUGHLY)

    def _lacks(self, winner: Trial, guess: Forecast | None) -> bool:
        """Tell whether the winner seems to miss a route, or a trap.

        Plain simulation misses no route, and nor does a trial that has found far more than all the
        routes of the model hold. But only levels from the model lead into a trap, and only if the
        importance rates that above the ordinary states. Without a trial, nobody can tell.
        """
        if self.explored is None or (found := winner.plan) is None:
            return False
        msm, most = self.explored.msm, A_ROUTE if found.importance in (None, guess) else ROUGHLY
        neglects = self._neglect(found.importance) > most
        if self._trap:
            modelled = found.trunk and found.trunk.whole
            return neglects or not (modelled and self._has_entered(winner))
        if not (neglects and found.traits.splits):
            return False
        if not winner.has_arrived:
            return True
        seen = per_step(self.engine.problem, Sample(winner.replicas))
        return race.lower_bound(seen) <= math.log(msm.probability / A_ROUTE or 1)

    def trials(self, guess: Forecast | None) -> list[Trial]:
        """Return the candidates, with those first that are to win a close race."""
        request, explored, whole = self.request, self.explored, self.engine.problem.score_is_state
        ruled_out = self._neglect(None) > A_ROUTE or (request.insist and not whole)
        guides: list[tuple[Guide, float]] = [(lambda: None, DOUBTED if ruled_out else 1)]
        if guess:
            handicap = DOUBTED if self._neglect(guess) > A_ROUTE else 1
            guides.insert(0 if self.foresees else 1, (lambda: guess, handicap))
        if explored and request.search and (ruled_out or not whole):
            guides.append((cache(lambda: relu.fit(explored, self.engine.rng)), 1))
        each = lambda way, doubt: [Trial(partial(way, guide), h * doubt) for guide, h in guides]
        blind = DOUBTED if self._trap else 1
        rare = explored and (explored.msm.probability < design.COMMON or self._trap)
        modelled, piloted = each(self.by_model, 1) if rare else [], each(self.by_pilot, blind)
        # A pilot is dearer, but it places levels more finely.
        precise = request.rel_error <= min(design.FINE) and self.can_race
        trials = piloted + modelled if precise else modelled + piloted
        if request.method == "auto":
            trials.append(self.plain)
        return trials

    @cached_property
    def plain(self) -> Trial:
        """Plain simulation."""
        request = Request("monte_carlo", effort=self.request.effort / 4)
        prepare = partial(self.by_pilot, lambda: None, request=request)
        return Trial(prepare, DOUBTED if self._trap else 1)

    def _neglect(self, importance: LearnedImportance | None) -> float:
        """Return the part of the way that an importance neglects: all, if it buries a trap."""
        if self.explored is None:
            return 0.0
        msm = self.explored.msm
        if self._trap:
            if importance:
                readings = msm.readings(importance)
            else:  # The problem's own importance is the user's, or else the score.
                readings = self.engine.measured(msm.states).importance
            if msm.hidden_time(readings) > ROUGHLY:
                return 1.0
        return self.explored.neglect(importance) if self.request.search else 0.0

    def by_model(self, guide: Guide, meter: Meter) -> SplittingPlan:
        """Return the plan whose levels come from the Markov state model."""
        assert self.explored is not None
        importance = guide()
        found = ladder.plan(self._steered(importance, meter), self.explored.msm, self.warm)
        return self._finished(found, importance)

    def by_pilot(self, guide: Guide, meter: Meter, request: Request | None = None) -> SplittingPlan:
        """Return the plan whose levels come from a pilot: for RESTART, unless a request says."""
        if request is None:
            method = self.request.method if self.request.restarts else "restart"
            request = self.request._replace(method=method, particles=None, kill=None)
        importance = guide()
        found = design.plan(self._steered(importance, meter), request, self.warm)
        return self._finished(found, importance)

    def _steered(self, importance: LearnedImportance | None, meter: Meter) -> Engine:
        problem = self.engine.problem
        problem = problem.steered_by(importance) if importance else problem
        return Engine(problem, self.engine.rng, meter)

    def _finished(self, found: SplittingPlan, guide: LearnedImportance | None) -> SplittingPlan:
        hazard, share = self.engine.problem.hazard, scouts.SHARE
        if self.explored:
            hazard, share = hazard or self.request.hazard, self.explored.msm.share_of_scouts
        found = dataclasses.replace(found, importance=guide)
        return design.with_scouts(found, self.engine, hazard, share)
