"""What runs, in which order, from where and for how long. All of that is decided in this file.

The first step of ``schedule`` runs, and then the rest is scheduled again. So new facts and a new
budget count at once, and what a search leaves unused goes to the later ones. When all steps are
done, another pass begins. The searches:

    opening     the guided search and the trust region, in turn       plan/opening
    fits        the trust region on residuals, with restarts          auto/local/region/fit
    guided      Bayesian optimization with a Gaussian process         auto/guided
    polish      L-BFGS on finite differences                          auto/local/polish
    descent     a greedy random search from one point                 auto/local/descent
    annealing   the paper's M-QCOM, a relative of SPSA                auto/annealing
    cloud       CMA-ES with mirrored sampling                         auto/population/cloud
    swarm       differential evolution, after L-SHADE                 auto/population/swarm
    confirm     under noise, repeats of the best few points           auto/noise/confirm
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from qcom_adapters.auto.sizing import Linear
from qcom_adapters.core.settings import AutoSettings
from qcom_adapters.storage.fields import Share

#: The whole box, near the run's best point, or at the best point of the step before.
Start = Literal["box", "best", "last"]

# Up to this budget S, the opening is the whole run. A larger budget B says that evaluations are
# cheap beside the model's own time, so the opening takes S² / B of it.
SMALL_BUDGET, SHORTEST_OPENING = Linear(base=500, per_variable=2), 60
# Between these counts of variables, the descent gradually takes the guided search's place.
ALL_GUIDED, NONE_GUIDED = 80, 120
#: A search has found its basin after so many evaluations.
BASIN = Linear(base=30, per_variable=8)
# The tests' lengths, and the least that must be left for them and for a search of the whole box.
RIPPLE_TEST, FUNNEL_TEST, WORTH_TESTING, SHORTEST_ROUND = 36, 64, 400, 200
# Annealing gains no more from a longer round.
FULL_ANNEALING = Linear(per_variable=1000)
# With more variables, annealing gets further down a funnel than the others, ripples or none.
MANY_VARIABLES = 50
# A polish gets a few steps, or this share of the pass if that is more. After a named search it has
# all its work still to do. The one that closes the opening takes at most the second share.
FEW_STEPS, POLISH_SHARE, CLOSING_SHARE = Linear(base=24, per_variable=8), 0.05, 0.15
ONE_STEP, FULL_POLISH = Linear(base=9, per_variable=3), Linear(per_variable=80)
# More workers are a crowd, which a local search would leave idle. Annealing then gets this share.
CROWD, CROWD_SHARE = Linear(base=8, per_variable=2), 0.2
# Under linear constraints, a step of the polish costs N³.
MOST_UNDER_LINEAR = 1000
# Under noise the opening ends this early, and a shorter round could not get back to the best point.
NOISY_OPENING, WIDE_NOISY_ROUND = 100, Linear(per_variable=150)
# Of B evaluations with noise, √B are at the finalists, but not more than the first number. The
# test for noise has had the second number of those.
MOST_REPEATS, NOISE_TEST_RESULTS = 64, 2
# A search that follows one value finds one point of a front in each round.
FRONT_ROUND, FRONT_SHARE = Linear(base=60, per_variable=12), 0.03
# The swarm for a front starts afresh if this many times the results so far are still to come.
FRESH_START = 10
# With no budget, a pass is this many times as long as the run before it, and at least this long.
GROWTH, SHORTEST_PASS = 1.5, Linear(base=300, per_variable=20)
# Residuals are fitted for so long. What has not yielded by then gets the searches of the whole box.
FITS, FITS_PER_WORKER = Linear(base=1000, per_variable=100), 50
#: These are followed by a polish, where there can be one.
ROUNDS = ("annealing", "cloud", "swarm", "descent")


class Step(NamedTuple):
    """One search, where it starts, and the most evaluations that it may take."""

    search: str
    start: Start
    evaluations: float
    then_polish: bool = False

    def __str__(self) -> str:
        return f"{self.search} ({self.start}) {self.evaluations:,}"


@dataclass
class Facts:
    """What is known of the problem, and of the run so far."""

    objectives: int = 1
    #: Whether any variable is continuous, any is discrete, and any is a category.
    continuous: bool = True
    discrete: bool = False
    categories: bool = False
    #: Whether f reports constraints, there are linear ones, and trainings are stopped early.
    constrained: bool = False
    linear: bool = False
    pruned: bool = False
    #: Whether f is a sum of squares whose residuals are told.
    residuals: bool = False
    #: What the tests have found. A test for noise falls due as ``noise/detection`` says.
    noisy: bool = False
    noise_test_is_due: bool = False
    faint: bool = False  # whether the noise near the best point is small beside f's range
    ripples: bool = False
    funnel: bool = False
    #: The results that came free, the evaluations spent, and those spent before this pass.
    free: int = 0
    spent: int = 0
    spent_before: int = 0
    #: The repeats that have confirmed finalists, and the share of trainings that run to their end.
    confirmed: int = 0
    finished: Share = 1.0
    #: The steps that this pass has run.
    done: list[tuple[str, Start]] = field(default_factory=list)


def schedule(
    n: int,
    left: int | None,
    workers: int = 1,
    facts: Facts | None = None,
    settings: AutoSettings | None = None,
) -> list[Step]:
    """Return this pass's further steps for ``n`` variables. ``left`` is None with no budget."""
    facts, settings = facts or Facts(), settings or AutoSettings()
    if not facts.noisy or facts.objectives > 1 or _uses_residuals(facts, settings):
        return _searches(n, left, workers, facts, settings)
    if left is None:  # now and then
        due = repeats_due(facts.free + facts.spent + workers, facts) - facts.confirmed
        confirm = [Step("confirm", "best", min(due, MOST_REPEATS))] if due > 0 else []
        return confirm + _searches(n, left, workers, facts, settings)
    # When the repeats begin, the other workers still have candidates of the step before.
    held = min(min(repeats_due(facts.spent + left, facts), MOST_REPEATS) + workers - 1, left)
    steps = _searches(n, left - held, workers, facts, settings) if left > held else []
    return [*steps, Step("confirm", "best", held)] if held and (steps or left == held) else steps


def _uses_residuals(facts: Facts, settings: AutoSettings) -> bool:
    return facts.residuals and not settings.search and settings.polish is not False


def repeats_due(results: int, facts: Facts) -> int:
    """Return how many of so many results are to be repeats of the finalists."""
    tested = 0 if facts.pruned else NOISE_TEST_RESULTS  # under a pruner it repeats no finalist
    return max(math.isqrt(round(results * facts.finished)) - tested, 0)


def _searches(
    n: int, left: int | None, workers: int, facts: Facts, settings: AutoSettings
) -> list[Step]:
    """All steps but the repeats under noise."""
    search, opening = settings.search, 0 if settings.search else _opening(n, left, facts)
    if left is None:
        before = max(facts.spent_before, 0 if search else SMALL_BUDGET(n) - facts.free)
        left = max(before + max(int(GROWTH * before), SHORTEST_PASS(n)) - facts.spent, opening)
    whole = facts.spent - facts.spent_before + left
    polish = max(FEW_STEPS(n), POLISH_SHARE * whole, FULL_POLISH(n) if search else 0)
    polish *= can_polish(n, workers, facts, settings)

    steps = [Step("opening", "best", opening)]
    if _uses_residuals(facts, settings):
        fits = max(FITS(n), FITS_PER_WORKER * workers) - facts.spent
        fits = left if facts.noisy else min(max(fits, 0), left)
        later = _after_the_opening(n, left - fits, whole, workers, facts, polishes=False)
        return _cut_to_length([Step("fits", "best", fits), *later], n, left, polish, facts.done)
    if search == "guided" or (facts.pruned and not search and n < NONE_GUIDED):
        steps = [Step(search or "opening", "best", left)]  # trainings are costly at any budget
    elif facts.objectives > 1:
        steps = _for_a_front(n, left, opening, facts, search)
    elif facts.noisy and search in (None, "annealing"):
        steps += _under_noise(n, left - opening, facts.spent + opening, facts, search)
    elif search == "descent":  # the polish is faster once the basin is found
        steps = [Step(search, "best", BASIN(n) if polish else left)]
    elif search:
        steps = [Step(search, "best" if search == "swarm" else "box", left)]
    else:
        steps += _after_the_opening(n, left - opening, whole, workers, facts, polish > 0)
    if facts.noise_test_is_due:
        steps.insert(0, Step("noise test", "best", 1))
    return _cut_to_length(steps, n, left, polish, facts.done)


def _after_the_opening(
    n: int, left: int, whole: int, workers: int, facts: Facts, polishes: bool
) -> list[Step]:
    """Measure the landscape, and commit to the searches that suit it. ``whole`` is the pass."""
    cloud = "descent" if facts.categories else "cloud"  # the cloud cannot move a category
    steps = [Step("polish", "best", min(FEW_STEPS(n), CLOSING_SHARE * left))] if polishes else []
    steps += _tests(left)  # after that polish, since ripples show best near a minimum
    if polishes and not facts.ripples:  # nothing is faster in a bowl, and it ends by itself
        steps += [Step("polish", "best", left)]
    if workers > CROWD(n):  # with few generations, the cloud needs most of them
        steps += [Step("annealing", "box", CROWD_SHARE * whole)] if facts.ripples else []
        steps += [Step(cloud, "best" if facts.ripples else "box", left)]
    if left >= SHORTEST_ROUND and facts.funnel and (facts.ripples or n > MANY_VARIABLES):
        steps += [Step("annealing", "box", FULL_ANNEALING(n)), Step(cloud, "box", left)]
    elif left >= SHORTEST_ROUND:  # the swarm gets only what is left if the first ends early
        steps += [Step(cloud, "box", left), Step("swarm", "box", left)]
    return [*steps, Step(cloud, "best", left)]


def _under_noise(n: int, left: int, spent: int, facts: Facts, search: str | None) -> list[Step]:
    """Annealing averages noise out. But the cloud goes further down while the noise is faint."""
    is_wide = left >= WIDE_NOISY_ROUND(n) or spent == 0
    annealing = Step("annealing", "box" if is_wide else "best", left)
    if search or not facts.faint or facts.categories or n > MANY_VARIABLES:
        return [annealing]
    if facts.funnel and facts.ripples:
        return [*_tests(left), annealing]
    return [*_tests(left), Step("cloud", "box", left), Step("annealing", "best", left)]


def _tests(left: int) -> list[Step]:
    tests = [Step("ripple test", "best", RIPPLE_TEST), Step("funnel test", "box", FUNNEL_TEST)]
    return tests if left >= WORTH_TESTING else []


def _for_a_front(n: int, left: int, opening: int, facts: Facts, search: str | None) -> list[Step]:
    """The swarm keeps a whole front. Another search follows a new weighting in each round."""
    if search not in (None, "swarm"):
        return [Step(search, "box", max(FRONT_ROUND(n), FRONT_SHARE * facts.spent))]
    guided = guided_part(n, facts.free + facts.spent, opening)
    # The guided search's best points lie close together, and a swarm may never leave their basin.
    spent = facts.spent + guided
    is_long = spent > 0 and left - guided > FRESH_START * (facts.free + spent)
    return [Step("guided", "best", guided), Step("swarm", "box" if is_long else "best", left)]


def _opening(n: int, left: int | None, facts: Facts) -> int:
    """The evaluations that the opening has left. With constraints, the trust region needs more."""
    small = SMALL_BUDGET(n) * (2 if facts.constrained and not facts.categories else 1)
    length = small - facts.free
    if left is not None:
        budget = facts.spent + left
        length = min(budget, max(math.ceil(small * small / budget), SHORTEST_OPENING))
    early = max(max(BASIN(n), NOISY_OPENING) - facts.free, facts.spent)
    can_anneal = not facts.discrete and (left is None or facts.spent + left - early >= BASIN(n))
    return max((min(length, early) if facts.noisy and can_anneal else length) - facts.spent, 0)


def guided_part(n: int, known: int, opening: int) -> int:
    """Return how many of the opening's further evaluations are the guided search's."""
    share = min((NONE_GUIDED - n) / (NONE_GUIDED - ALL_GUIDED), 1.0)
    return max(round(share * (known + opening)) - known, 0)


def can_refine(n: int, workers: int, facts: Facts, settings: AutoSettings) -> bool:
    """Whether a local search may run. After a named search it must have been asked for."""
    is_wanted = settings.search is None if settings.polish is None else bool(settings.polish)
    return is_wanted and workers <= CROWD(n) and not facts.noisy and facts.objectives == 1


def can_polish(n: int, workers: int, facts: Facts, settings: AutoSettings) -> bool:
    """Whether that local search may be the polish."""
    is_too_slow = facts.linear and n > MOST_UNDER_LINEAR
    return can_refine(n, workers, facts, settings) and facts.continuous and not is_too_slow


def _cut_to_length(
    wanted: list[Step], n: int, left: int, polish: float, done: list[tuple[str, Start]]
) -> list[Step]:
    """Drop the steps that are done, put a polish after each round, and cut all to what is left."""
    queue, steps = list(wanted), []
    for name in done:
        if name in (names := [(step.search, step.start) for step in queue]):
            del queue[names.index(name)]
    if done and done[-1][0] in ROUNDS:
        queue.insert(0, Step("polish", "last", polish))
    while queue:
        search, start, most, _ = queue.pop(0)
        kept = min(polish, left // 4) if search in ROUNDS else 0
        kept = kept if kept >= ONE_STEP(n) else 0
        length = math.ceil(min(most, left - kept))
        if length >= (ONE_STEP(n) if search == "polish" else 1):
            steps.append(Step(search, start, length, then_polish=kept > 0))
            left -= length
            if search in ROUNDS:
                queue.insert(0, Step("polish", "last", polish))
    return steps
