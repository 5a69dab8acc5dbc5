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

Lengths count evaluations. A constant such as (30, 8) means 30 + 8·N, for N variables.
"""
