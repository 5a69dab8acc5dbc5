"""Experiments by hand: four new recipes of a coating each day, planned from a spreadsheet.

The sheet begins with 15 past runs and a column of notes. Three shares must sum to one, and the
oven is set in steps of 5 °C, but what was weighed and measured is always a little off the plan.
`plan_the_day` keeps nothing in memory, so Python can be closed between days. The lab is simulated.

It needs pandas.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import LinearConstraint

from qcom_adapters import Categorical, QCOMStrategy, Real

SPACE = {
    "resin": Real(0.2, 0.8),
    "hardener": Real(0.05, 0.5),
    "filler": Real(0, 0.6),
    "oven": Real(60, 160, step=5),
    "primer": Categorical(["bare", "silane", "zinc"]),
}
SHARES = ["resin", "hardener", "filler"]
SUM_TO_ONE = LinearConstraint([1, 1, 1, 0, 0], 1, 1)  # a column for each name, in order
PAST_RUNS, RUNS_A_DAY, DAYS = 15, 4, 6


def plan_the_day(sheet_path: Path, state_path: Path) -> QCOMStrategy:
    """Take in the results that are new in the sheet, and add rows for the next runs."""
    sheet = pd.read_csv(sheet_path, dtype={"id": "Int64"})
    strategy = QCOMStrategy(SPACE, constraints=SUM_TO_ONE, seed=0)
    if state_path.exists():
        strategy = strategy.resume(state_path)
    else:
        strategy.observe(sheet, sheet["wear"])

    done = sheet[sheet["id"].isin(strategy.pending.ids) & sheet["wear"].notna()]
    strategy.amend(done["id"], done)  # what was really mixed
    strategy.tell(done["id"], done["wear"])

    strategy.ask(RUNS_A_DAY - len(strategy.pending))
    strategy.save(state_path)
    planned = pd.DataFrame(strategy.pending.x).assign(id=strategy.pending.ids).round(3)
    planned = planned[~planned["id"].isin(sheet["id"])]
    pd.concat([sheet, planned]).to_csv(sheet_path, index=False)
    return strategy


def true_wear(runs: pd.DataFrame) -> pd.Series:
    """The loss in mg after a rubbing test. The least is 10."""
    off_ratio = np.log(runs["hardener"] / runs["resin"] / 0.45)
    off_heat = (runs["oven"] - 85 - 100 * runs["filler"]) / 30
    primer = runs["primer"].map({"bare": 6, "silane": 0, "zinc": 3})
    return 10 + 20 * off_ratio**2 + 150 * (runs["filler"] - 0.3) ** 2 + 8 * off_heat**2 + primer


def work_in_the_lab(sheet_path: Path, rng: np.random.Generator) -> None:
    """Do the runs that have no result, and write down what was really weighed and measured."""
    sheet = pd.read_csv(sheet_path, dtype={"id": "Int64"})
    new = sheet["wear"].isna()
    sheet.loc[new, SHARES] *= rng.normal(1, 0.005, (new.sum(), len(SHARES)))
    sheet.loc[new, "oven"] += rng.normal(0, 0.8, new.sum()).round(1)
    sheet.loc[new, "wear"] = (true_wear(sheet[new]) + rng.normal(0, 0.1, new.sum())).round(1)
    sheet.round(3).to_csv(sheet_path, index=False)


def past_runs(rng: np.random.Generator) -> pd.DataFrame:
    """Recipes that someone tried by feel, before their results are in."""
    shares = np.array([0.4, 0.1, 0.1]) + 0.4 * rng.dirichlet([1, 1, 1], PAST_RUNS)
    runs = pd.DataFrame(shares, columns=SHARES)
    runs["oven"] = rng.choice([70.0, 100.0, 150.0], PAST_RUNS)
    runs["primer"] = rng.choice(["bare", "silane", "zinc"], PAST_RUNS)
    notes = rng.choice(["", "bubbles", "new drum of resin"], PAST_RUNS)
    return runs.assign(wear=np.nan, id=pd.NA, notes=notes)


def main() -> None:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        sheet_path, state_path = Path(folder, "runs.csv"), Path(folder, "search.json")
        past_runs(rng).to_csv(sheet_path, index=False)
        for day in range(DAYS + 1):
            work_in_the_lab(sheet_path, rng)
            strategy = plan_the_day(sheet_path, state_path)
            wear = pd.read_csv(sheet_path)["wear"]
            print(f"day {day}: the least wear of {wear.count()} runs is {wear.min():.1f} mg")
    recipe = pd.DataFrame([strategy.result().recommended_x])
    print(f"The recipe to use, which truly wears by {true_wear(recipe)[0]:.1f} mg (10 at best):")
    print(recipe.round(3).to_string(index=False))


if __name__ == "__main__":
    main()
