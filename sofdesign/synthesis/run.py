"""One call of a design function, from the compiled task to the verified `Design`."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._base import Array, Deadline
from ..goals.request import Request
from ..plant.structures.pid import PID
from ..proofs.impossibility import Finding
from ..results.design import Design
from ..results.outcome import Status, Step
from ..results.verification import Verdict, check, pid_mark
from ..search.cautions import cautions
from ..search.knowledge import Knowledge
from ..search.moderation import moderate, realised
from ..search.recipes import Strategy
from ..search.search import Search
from ..search.stage import Trail
from ..search.starts import polish, run_start
from ..search.task import Task
from .settings import Settings

# The share of the time limit that the starts may use, and may use once there is an objective value to polish.
SEARCH_SHARE, OPTIMISING_SHARE = 0.9, 0.5
# The share of what is then left for polishing, and again for shrinking the gain.
POLISH_SHARE = 0.9
# Proofs may use this share of the remaining time. The slower ones wait until that many starts have failed.
PROOF_SHARE, STARTS_BEFORE_PROOFS = 0.5, 5
# Simpler structures get this many starts each, and that share of the time between them.
SIMPLER_STARTS, SIMPLER_SHARE = 4, 0.5


class Run:
    """With `on_models` the plants are reduced models, about which a proof says nothing to the user."""

    def __init__(self, request: Request, settings: Settings, deadline: Deadline, *, on_models: bool = False) -> None:
        self.request, self.settings, self.deadline, self.on_models = request, settings, deadline, on_models
        self.options, self.task = settings.recorded(request.plants[0]), settings.task(request)
        self.strategy = settings.strategy(self.task, request.plants[0])
        self.knowledge, self.finding = Knowledge(request, self.task), Finding()
        self.interrupted = False
        self.baselines = _baselines(self.task, self.strategy)
        self.simpler: list[Design | None] | None = None  # the designs of simpler structures, once they have been tried

    def design(self) -> Design:
        if not self.on_models:
            self.finding = self.knowledge.examine(self.deadline.share(PROOF_SHARE), thorough=False)
        if self.finding.reason is None:
            search = self._search()
        if self.finding.reason is not None:
            return infeasible(self.finding.reason, self.request, self.settings, self.deadline)
        own = self._verified(search) or self._nearest_miss(search)
        if not own.success and not search.interrupted and self.simpler is None:
            self._try_simpler(search, self.deadline)
            own = self._verified(search) or own
        self.interrupted = search.interrupted
        return self._or_simpler(own)

    def _search(self) -> Search:
        settings, deadline = self.settings, self.deadline.share(SEARCH_SHARE)
        search = Search(
            self.task, self.strategy, deadline, settings.starts, settings.n_jobs, extra=list(self.baselines)
        )
        if self.task.optimises and self.task.stages[-1].poles_only and not self.on_models:  # its bound needs no gain
            search.learn(self.knowledge.lower_bound(math.inf, settings.lower_bound, self.deadline))
        with _progress_bar(settings.progress, settings.starts) as advance:
            search.run(lambda trail: self._after_start(search, trail, advance))
        if not search.trails:
            raise KeyboardInterrupt
        return search

    def _after_start(self, search: Search, trail: Trail, advance: Callable[[float], None]) -> bool:
        """Steer the search by what is now known, tell the user, and say whether to stop."""
        if not self.on_models:
            self._consult_proofs(search)
        if self.task.optimises and search.meets(search.ranked[0].best):
            search.deadline.seconds = min(search.deadline.seconds, OPTIMISING_SHARE * self.deadline.seconds)
        unmet = not search.meets(search.ranked[0].best)
        due = len(search.trails) >= STARTS_BEFORE_PROOFS if unmet else self.task.optimises
        if due and self.finding.reason is None and not search.finished():
            self._try_simpler(search, search.deadline)
        settled = unmet and not self.task.optimises and any(each and each.success for each in self.simpler or ())
        if settled or self.knowledge.obstacle is not None:
            search.starts = len(search.trails)
        advance(search.ranked[0].best.value)
        callback = self.settings.callback
        stopped = callback is not None and any(callback(step) is True for step in self._steps(trail))
        return stopped or self.finding.reason is not None

    def _try_simpler(self, search: Search, deadline: Deadline) -> None:
        """Design each simpler structure from the best of those before it, and start once more from the best of all."""
        if self.simpler is not None:
            return
        self.simpler, best, structures = [], None, self.task.controller.simpler()
        starts = min(self.settings.starts or SIMPLER_STARTS, SIMPLER_STARTS)
        brief = replace(
            self.settings, order=0, starts=starts, lower_bound=False, n_jobs=1, progress=False, callback=None
        )
        for place, structure in enumerate(structures):
            time = deadline.share(SIMPLER_SHARE / (len(structures) - place))
            try:
                run = Run(
                    self.request, replace(brief, structure=structure, initial=best), time, on_models=self.on_models
                )
            except ValueError:  # it has no free gain, or none that makes the goal finite
                self.simpler.append(None)
                continue
            run.simpler = []
            design = run.design()
            search.interrupted |= run.interrupted
            impossible = design.status == Status.INFEASIBLE or run.knowledge.obstacle is not None
            self.simpler.append(design if design.success or impossible else None)
            best = _best([best, design])
            if search.interrupted or (best and not self.task.optimises):
                break
        if best is not None and self.knowledge.obstacle is None:
            seeded = replace(self.settings, initial=best).strategy(self.task, self.request.plants[0])
            self.baselines += _baselines(self.task, seeded)
            search.extra += [*self.baselines, run_start(self.task, seeded, 0, None, deadline)]

    def _or_simpler(self, own: Design) -> Design:
        """Return a simpler PID where that is better, as it has fewer states; and a proof once all are ruled out."""
        obstacle, simpler = self.knowledge.obstacle, self.simpler or []
        best = _best(
            [own, *(each for each in simpler if each and each.pid and (self.task.optimises or not own.success))]
        )
        if best is not None and best is not own:
            assert best.pid is not None and best.value is not None
            dropped = " and ".join(f"{name} = 0" for name in ("Ki", "Kd") if not np.any(getattr(best.pid, name)))
            message, bound = f"{best.message} It has {dropped}.", self.knowledge.bound_below(best.value)
            return replace(
                best, message=message, lower_bound=bound, elapsed=self.deadline.elapsed, options=self.options
            )
        if obstacle and obstacle.caveat.settled_by_simpler and not self.interrupted and all(simpler):
            return infeasible(obstacle.reason, self.request, self.settings, self.deadline)
        return replace(own, elapsed=self.deadline.elapsed)

    def _verified(self, search: Search) -> Design | None:
        for trail, remark in self._candidates(search):
            verdict = self._check(trail)
            if verdict.broken is None and self.task.controller.within_limits(trail.best.theta):
                return self._design(Status.SOLVED, self._success(search, trail, verdict, remark), trail, verdict)
        return None

    def _nearest_miss(self, search: Search) -> Design:
        nearest = search.ranked[0]
        verdict = self._check(nearest)
        clear = verdict.abscissa - bool(self.request.dt) <= -self.task.margin
        if verdict.broken is None and clear and len(self.task.stages) == 1:  # a fixed pole lies on the region's edge
            return self._design(Status.SOLVED, self._success(search, nearest, verdict, ""), nearest, verdict)
        return self._design(Status.NOT_FOUND, self._failure(search, verdict), nearest, verdict)

    def _consult_proofs(self, search: Search) -> None:
        """Bound the objective once there is one. While no start places the poles, try the slower proofs."""
        best, count = search.ranked[0].best, len(search.trails)
        if search.meets(best) and self.task.optimises and not self.knowledge.bounded:
            search.learn(self.knowledge.lower_bound(best.value, self.settings.lower_bound, self.deadline))
        placed = best.stage > 0 or search.meets(best)
        if not placed and count == min(STARTS_BEFORE_PROOFS, search.starts or STARTS_BEFORE_PROOFS):
            if self.finding.witness is None:
                self.finding = self.knowledge.examine(self.deadline.share(PROOF_SHARE), thorough=True)
            if self.finding.witness is not None:
                seeded = replace(self.strategy, initial=self.task.controller.theta_of(self.finding.witness))
                search.extra.append(run_start(self.task, seeded, 0, None, search.deadline))

    def _candidates(self, search: Search) -> Iterator[tuple[Trail, str]]:
        """Yield the gains worth checking, best first, each with a remark for the user."""
        ranked = [trail for trail in search.ranked if trail.best.stage or search.meets(trail.best)]
        if ranked and search.meets(ranked[0].best) and not search.interrupted:
            ceiling = min((each.best.value for each in self.baselines if search.meets(each.best)), default=math.inf)
            try:
                task, factors = self.task.at_scale(ranked[0].scale)
                best, descend = ranked[0].rescaled(1 / factors), search.strategy.method != "lifting"
                if descend and not search.at_bound():
                    best = polish(task, search.strategy, best, self.deadline.share(POLISH_SHARE))
                best, remark = moderate(
                    task, realised(task, best), ceiling, self.deadline.share(POLISH_SHARE), descend=descend
                )
                yield realised(task, best).rescaled(factors), remark
            except KeyboardInterrupt:
                search.interrupted = True
        for trail in [*ranked[:2], *(each for each in ranked[2:] if each in self.baselines)]:
            yield trail, ""
        for trail in ranked[:1]:  # rounding can spoil an extreme gain, and spare an earlier one
            for end in (len(trail.points) // 2, len(trail.points) // 8):
                yield Trail(trail.points[: end + 1]), ""

    def _check(self, trail: Trail) -> Verdict:
        return check(
            self.request, self._gain(trail), self.deadline, mark=pid_mark(self._pid(trail), self.request.plants[0])
        )

    def _pid(self, trail: Trail) -> PID | None:
        return cast(PID | None, self.task.controller.tuned(trail.best.theta))

    def _gain(self, trail: Trail) -> Array:
        return self.task.controller.gain(trail.best.theta)

    def _steps(self, trail: Trail) -> Iterator[Step]:
        for point in trail.points:
            K, stage = self.task.controller.gain(point.theta), self.task.stages[point.stage].name
            yield Step(K, stage, point.value, point.method, *point.lifting)

    def _success(self, search: Search, trail: Trail, verdict: Verdict, remark: str) -> str:
        measure = "spectral radius" if self.request.dt else "abscissa"
        found = f"Found a stabilising gain with {measure} {verdict.abscissa:.4g}"
        if self.task.optimises and self.request.objectives:
            found = f"Found a stabilising gain with objective {verdict.value:.6g}, the best of {_starts(search)}"
        ending = "; the time limit ended the search." if search.deadline.expired else "."
        doubt = (
            "No other start confirms this value and no lower bound is near it, so a better gain may exist; try more "
            "starts or another seed."
        )
        sentences = [found + (", before the search was interrupted." if search.interrupted else ending), remark]
        sentences += [
            doubt if search.doubtful(verdict.value) else "",
            *verdict.cautions,
            *cautions(self.task, trail.best.theta),
        ]
        return " ".join(filter(None, sentences))

    def _failure(self, search: Search, verdict: Verdict) -> str:
        ended = "before the interrupt" if search.interrupted else f"in {_starts(search)}"
        advice = "a higher order, looser constraints or another seed"
        if search.deadline.expired:
            ended, advice = "within the time limit", f"a longer time_limit, {advice}"
        miss = verdict.broken or "its margin is too thin to trust, or it breaks gain_bound"
        hint = self.knowledge.suspicion() or f"Try {advice}."
        return f"No gain was found {ended}, though one may exist. The best attempt fails: {miss}. {hint}"

    def _design(self, status: Status, message: str, trail: Trail, verdict: Verdict) -> Design:
        solved, K = status == Status.SOLVED, self._gain(trail)
        methods = dict.fromkeys(point.method for point in trail.points if point.method != "initial")
        return Design(
            status=status,
            message=message,
            K=K if solved else None,
            best_attempt=None if solved else K,
            value=verdict.value if solved else None,
            lower_bound=self.knowledge.bound_below(verdict.value) if solved else None,
            poles=np.concatenate(verdict.poles) if verdict.poles else None,
            abscissa=verdict.abscissa if verdict.poles else None,
            certificate=verdict.certificate if solved else None,
            pid=self._pid(trail) if solved else None,
            method="+".join(methods) or "initial",
            history=tuple(self._steps(trail)),
            elapsed=self.deadline.elapsed,
            options=self.options,
            _request=self.request,
        )


def infeasible(reason: str, request: Request, settings: Settings, deadline: Deadline) -> Design:
    absent: Any = dict.fromkeys(
        ("K", "best_attempt", "value", "lower_bound", "poles", "abscissa", "certificate", "pid")
    )
    about = {"elapsed": deadline.elapsed, "options": settings.recorded(request.plants[0]), "_request": request}
    return Design(Status.INFEASIBLE, reason, method="proof", history=(), **absent | about)


def _baselines(task: Task, strategy: Strategy) -> list[Trail]:
    """Return the gains that a result must not be worse than, as they stand: the initial one, and K = 0."""
    plant = task.scales[0]
    zero = (
        task.theta(np.zeros((len(plant.controls), len(plant.measurements))))
        if task.controller.has_free_states
        else None
    )
    thetas = [theta for theta in (strategy.initial, zero if task.optimises else None) if theta is not None]
    points = [task.point(theta) for theta in thetas]
    return [
        Trail([point])
        for point in points
        if point.stage == len(task.stages) - 1 and point.value <= task.stages[-1].passing
    ]


def _best(designs: Iterable[Design | None]) -> Design | None:
    return min(
        (each for each in designs if each and each.success), key=lambda each: cast(float, each.value), default=None
    )


def _starts(search: Search) -> str:
    return f"{len(search.trails)} start{'s' * (len(search.trails) != 1)}"


@contextmanager
def _progress_bar(wanted: bool, total: int | None) -> Iterator[Callable[[float], None]]:
    if not wanted:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc="designing", unit=" starts", leave=False, file=sys.stderr) as bar:

        def advance(best: float) -> None:
            bar.set_postfix_str(f"best {best:.6g}", refresh=False)
            bar.update()

        yield advance
