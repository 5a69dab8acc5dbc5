"""Which search runs when. Begin with the table in ``stages``.

    stages    the default for one objective: each stage's search and length, and what follows it
    opening   the first stage, which is all of a small budget
    race      the later stages: when each is skipped, and which search has won the heats
    local     the one rule for the local search: whether it runs, which one, and for how long
    basins    where the trust region has been, and where it starts next
    noise     the one test for noise
    ripples   the test that tells a bowl from a rippled function
    rounds    how each global search is sized, and where it starts
    fronts    the default for several objectives
    named     one search alone, where the settings ask for that

The searches that it starts:

    guided search   Bayesian optimization with a Gaussian process       auto/guided
    trust region    steps on quadratic models, as in COBYQA             auto/local/region
    polish          L-BFGS on finite differences                        auto/local/polish
    descent         a greedy random search from one point               auto/local/descent
    annealing       the paper's M-QCOM, a relative of SPSA              auto/annealing
    cloud           CMA-ES with mirrored sampling                       auto/population/cloud
    swarm           differential evolution, after L-SHADE               auto/population/swarm

A triple is a point and a mirrored pair around it. Lengths count evaluations. A pair that is passed
to ``evaluations``, such as (30, 8), means 30 + 8·N for N variables, which is ``variables.n_free``.
``run.nfev`` counts the results that cost budget, ``run.nfree`` those that the user brought along,
and ``run.known`` both.

To add a global search, start it from a function in ``rounds`` and list that in ``race.ENTRANTS``,
before the swarm. It then gets a heat, and if it wins, the long round. Where there are no heats,
``Race._leader`` chooses. For users to pick it by name, list it in ``named`` and ``fronts`` too.
"""

from qcom_adapters.auto.plan import fronts, named, stages  # noqa: F401
