"""Find the importance and its levels: propose a few candidates, and let a `race` choose.

1. Plain paths give a linear `forecast` of the score.
2. Exploration makes a Markov state model, and follows neither that nor the score.
3. The score, the forecast and a fit to that model each get levels from it, and a short trial.
4. If the best is still dear, it is raced against levels from a pilot, and plain simulation.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import os
from collections.abc import Callable

import numpy as np

from .._engine import scouts
from .._engine.engine import Engine
from .._engine.meter import Meter
from .._running.plan import SplittingPlan
from .._types import Floats
from ..learned import Forecast, LearnedImportance
from ..methods.scheme import Request
from . import charts, design, hinges, ladder, race, scouting
from .bulk import AXES, observe
from .charts import A_ROUTE, LEAST_SEARCH, Chart
from .faces import faces
from .forecast import forecast, main_directions
from .race import Trial
from .warm_up import WarmUp

LONGEST_SEARCH, LEAST_LONGEST = 1 / 800, 1e7
"""Exploration may take this part of the default budget, and so many steps on any model."""
FIRST_ALLOWANCE = 100
"""A race begins with so many times the ideal cost for each candidate."""
DOUBTED = 100
"""The handicap of an importance that lacks a route, or that the user has ruled out."""
WIDEST_FIT = 16
"""The most directions that a fit may take all of. Its time grows with their square."""

Guide = Callable[[], LearnedImportance | None]
"""It gives an importance when that is first needed; or None, for the problem's own."""


def plan(engine: Engine, request: Request, warm: WarmUp | None) -> SplittingPlan:
    """Plan with the best importance that can be found; without ``request.search``, its own."""
    problem, rng, meter, start = engine.problem, engine.rng, engine.meter, engine.steps
    allowance = max(LONGEST_SEARCH * problem.default_steps, LEAST_LONGEST)
    allowance = min(allowance * math.sqrt(request.effort), race.SHARE * meter.remaining)
    explorer = Engine(problem.steered_by(None) if problem.steered else problem, rng, meter)
    meter.announce("exploring")
    bulk = observe(explorer, warm, allowance / 4 * request.effort)
    guess = forecast(problem, bulk, faces(explorer, bulk))
    chart = charts.make(explorer, bulk, guess, allowance)
    if chart and request.hazard and not problem.hazard:  # There may be leaps on the way.
        leaps, hazard = scouting.trial(explorer, scouting.on_the_way(explorer, chart.atlas.probes))
        if leaps:
            problem = dataclasses.replace(problem, hazard=hazard)
            engine = Engine(problem, rng, meter)
            explorer = Engine(dataclasses.replace(explorer.problem, hazard=hazard), rng, meter)
            chart = charts.make(explorer, bulk, guess, allowance)
    chart = chart if chart and chart.atlas.probability else None
    if os.environ.get("DBG"):
        print(f"  warm {start:.0e} explored {meter.steps:.1e} hazard {problem.hazard:.2f}", chart and f"p={chart.atlas.probability:.1e}±{chart.atlas.rel_error:.2f} ideal={chart.atlas.cost:.0f} s={chart.atlas.scouts} cells={len(chart.atlas.mass)} n={1+len(chart.earlier)} wide={bulk.wide} negl {chart.neglect(None):.3f} {guess and chart.neglect(guess)}")
    whole = problem.program.width == 1 and problem.program.sources.score is None
    whole &= problem.horizon == math.inf
    guess = guess if request.search and not whole else None
    field = _Field(engine, request, warm, chart)
    if allowance < LEAST_SEARCH:  # There are too few steps for trials.
        several = main_directions(bulk, guess).shape[1] > 1
        found = field.by_pilot(lambda: guess if several or request.insist else None, meter)
    else:
        found = field.best(guess, whole)
    if request.particles or not request.restarts:  # The race is between plans for RESTART.
        field = _Field(engine, request, warm, chart)
        found = field.by_pilot(lambda: found.importance, meter, request)
    rough = chart.atlas.probability if chart and chart.atlas.rel_error < 1 else 0.0
    return dataclasses.replace(found, search_steps=meter.steps - start, rough=rough)


@dataclasses.dataclass
class _Field:
    """The candidates for a problem."""

    engine: Engine
    request: Request
    warm: WarmUp | None
    chart: Chart | None

    def best(self, guess: Forecast | None, whole: bool) -> SplittingPlan:
        """Race them, and return the winner's plan with the size that its trial calls for."""
        engine, request, chart = self.engine, self.request, self.chart
        engine.meter.announce("trying plans")
        lacks = lambda guide: request.search and chart and chart.neglect(guide) > A_ROUTE
        score = DOUBTED if lacks(None) or (request.insist and not whole) else 1
        ahead = DOUBTED if guess and lacks(guess) else 1
        trial = lambda make, guide, handicap, name: Trial(functools.partial(make, guide), handicap, name)
        trials = [simple := trial(self.by_pilot, lambda: None, score, "score/pilot")]
        if guess:
            trials.append(trial(self.by_pilot, lambda: guess, 2 * ahead, "fore/pilot"))
        if chart:
            first = [trial(self.by_atlas, lambda: None, score, "score")]
            if guess:
                first.append(trial(self.by_atlas, lambda: guess, ahead, "fore"))
            if request.search and not (whole and score == 1):
                first.append(trial(self.by_atlas, functools.cache(self.fit), 1, "fit"))
            common = chart.atlas.probability > design.COMMON**2
            trials = trials + first if common else first + trials
        if request.method == "auto":
            trials.append(Trial(self.plain, 2, "plain"))
        allowance = np.clip(FIRST_ALLOWANCE * chart.atlas.cost if chart else 0, LEAST_SEARCH, 10 * LEAST_SEARCH)
        winner = race.run(engine, trials, allowance, request.rel_error)
        if request.hazard and not engine.problem.hazard and winner.plan:
            scouted = design.with_scouts(winner.plan, engine, request.hazard, scouts.SHARE)
            rivals = [winner, Trial(lambda _: scouted, winner.handicap, "scouts")]
            if scouted.hazard and winner.is_done(math.sqrt(request.rel_error), -math.inf):
                winner = race.run(engine, rivals, 0, request.rel_error)
        if winner.plan is None or not (chart or winner.mean.rel_error < math.inf):
            return simple.prepare(engine.meter)
        found = winner.plan
        if winner.cost < math.inf:
            cost = winner.steps / sum(done.size for done in winner.replicas)
            found = dataclasses.replace(found, cost=cost, variance=winner.cost / cost)
            wanted = design.replica_variance(engine, request, winner.cost)
            found = design.scaled(found, engine, found.variance / wanted)
        neglect = chart.neglect(found.importance) if chart and request.search else 0.0
        doubted = neglect > (A_ROUTE if winner.handicap >= DOUBTED else 10 * A_ROUTE)
        return dataclasses.replace(found, mismatch=math.inf if doubted else 1.0)

    def by_atlas(self, guide: Guide, meter: Meter) -> SplittingPlan:
        """Return the plan whose levels come from the atlas."""
        assert self.chart is not None
        engine = self._steered(guide(), meter)
        return self._finished(ladder.plan(engine, self.chart.atlas, self.warm), guide)

    def by_pilot(self, guide: Guide, meter: Meter, request: Request | None = None) -> SplittingPlan:
        """Return the plan whose levels come from a pilot."""
        own = self.request
        request = request or own._replace(method=own.method if own.restarts else "restart", particles=None, kill=None)
        return self._finished(design.plan(self._steered(guide(), meter), request, self.warm), guide)

    def plain(self, meter: Meter) -> SplittingPlan:
        """Return the plan for crude Monte Carlo."""
        return self.by_pilot(lambda: None, meter, Request("monte_carlo", effort=self.request.effort / 4))

    def fit(self) -> LearnedImportance:
        """Fit an importance to every atlas."""
        assert self.chart is not None
        chart, bulk = self.chart, self.chart.grid.bulk
        atlases, size = [chart.atlas, *chart.earlier], bulk.whiten.shape[1]
        directions = np.eye(size) if size <= WIDEST_FIT else chart.directions
        return hinges.fit(atlases, _basis(chart.grid, atlases, directions), self.engine.rng)

    def _steered(self, importance: LearnedImportance | None, meter: Meter) -> Engine:
        problem = self.engine.problem
        return Engine(problem.steered_by(importance) if importance else problem, self.engine.rng, meter)

    def _finished(self, found: SplittingPlan, guide: Guide) -> SplittingPlan:
        share = self.chart.atlas.scouts if self.chart else scouts.SHARE
        found = dataclasses.replace(found, importance=guide())
        return design.with_scouts(found, self.engine, self.engine.problem.hazard, share)


def _basis(cells, atlases, directions: Floats) -> Floats:
    """Return the directions of the state that the fit may use, those of any strays included."""
    bulk, strays = cells.bulk, np.vstack([cells.strays(atlas.states) for atlas in atlases])
    _, sizes, unusual = np.linalg.svd(strays.T @ strays)
    unusual = unusual[sizes > 1e-6 * sizes[0]][:AXES].T
    clock = np.eye(len(bulk.centre))[:, -1:][:, : int(bulk.clocked)]
    return np.hstack(
        [bulk.whiten @ directions, unusual - bulk.whiten @ bulk.unwhiten @ unusual, clock]
    )
