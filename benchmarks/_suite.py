"""The command line that the solution-quality suites share."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from benchmarks._report import write_results
from benchmarks._runner import RESULTS, Record, Run, run_all

Split = Literal["report", "tune", "quick"]

# A seed picks the instance too, so tuning from here on never sees a reported one.
FIRST_TUNING_SEED = 1000


def seeds(split: Split, count: int) -> range:
    """The split's first `count` seeds; `quick` has a single one."""
    first = 0 if split == "report" else FIRST_TUNING_SEED
    return range(first, first + (1 if split == "quick" else count))


@dataclass(frozen=True)
class Suite:
    """`runs(split)` plans the work, and `report(split, records)` turns it into Markdown."""

    name: str
    description: str | None
    optimizers: Sequence[str]
    runs: Callable[[Split], Iterable[Run]]
    report: Callable[[Split, list[Record]], str]

    def main(self, argv: Sequence[str] | None = None) -> None:
        """Compute what is missing and print the report, which the reported split also stores."""
        parser = self._parser()
        args = parser.parse_args(argv)
        split: Split = args.split
        if split != "report" and args.rerun:
            parser.error(f"--{split} stores nothing: leave out --rerun")
        if args.jobs < 1:
            parser.error(f"--jobs must be at least 1, got {args.jobs}")
        chosen = args.only
        if chosen is None:
            chosen = args.rerun or (self.optimizers[:1] if split == "tune" else self.optimizers)
        plan = list(self.runs(split))
        records = run_all(
            (run for run in plan if run.optimizer in {*chosen, *args.rerun}),
            RESULTS / f"{self.name}.jsonl" if split == "report" else None,
            jobs=args.jobs,
            rerun=args.rerun,
        )
        planned = {run.key for run in plan}
        text = self.report(
            split, [r for r in records if (r["case"], r["optimizer"], r["seed"]) in planned]
        )
        print(text)
        if split == "report":
            write_results(self.name, self.description, text)

    def _parser(self) -> argparse.ArgumentParser:
        parser = argparse.ArgumentParser(
            f"python -m benchmarks.{self.name}",
            description=self.description,
            epilog=f"optimizers: {', '.join(self.optimizers)}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        splits = parser.add_mutually_exclusive_group()
        for split, about in (
            ("quick", "a few tiny runs, to see that the suite works"),
            ("tune", "cases that are never reported; ours alone, unless --only names others"),
        ):
            splits.add_argument(
                f"--{split}", dest="split", action="store_const", const=split, help=about
            )
        parser.set_defaults(split="report")
        parser.add_argument("--jobs", type=int, default=1, help="worker processes (default: 1)")
        for flag, count, default, about in (
            ("--only", "*", None, "run only these; with no name, print what is stored"),
            ("--rerun", "+", (), "drop these optimizers' stored runs and compute them again"),
        ):
            parser.add_argument(
                flag,
                nargs=count,
                default=default,
                choices=self.optimizers,
                metavar="OPTIMIZER",
                help=about,
            )
        return parser
