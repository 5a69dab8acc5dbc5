"""The arguments and the help. Each command imports its work late, so that help comes at once."""

from __future__ import annotations

import signal
import sys
from pathlib import Path

import click

import qcom_adapters

# The status that a shell gives to a process that Ctrl-C has ended.
_INTERRUPTED = 128 + signal.SIGINT
_MOST_WORKERS, _MOST_SUGGESTIONS = 4096, 1000

_FILE = click.Path(dir_okay=False, path_type=Path)
_problem = click.argument("problem", type=click.Path(exists=True, dir_okay=False, path_type=Path))
_table = click.argument("table", type=_FILE)
_sheet = click.option("--sheet", metavar="NAME", help="The workbook's sheet, if several have runs.")
_seed = click.option(
    "--seed", type=click.IntRange(0), default=0, metavar="N", help="Seeds the search; by default 0."
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(qcom_adapters.__version__)
def qcom() -> None:
    """Find the best settings for a program or an experiment, in few runs.

    Describe the problem in a TOML file:

    \b
      [variables]
      rate = { low = 1e-5, high = 1, log = true }
      depth = { low = 1, high = 12, step = 1 }
      kind = ["plain", "gated"]
      [objectives]
      accuracy = "maximize"               # or "minimize"; one or several
      [constraints]                       # optional
      memory = { max = 8 }                # on a result
      "depth + 10 * rate" = { max = 15 }  # on a sum; also min and equal

    Then tune a program that prints lines such as accuracy=0.93:

    \b
      qcom run problem.toml runs.csv --budget 60 -- \\
          python train.py --lr {rate} --depth {depth} {kind}

    Or do the runs by hand, and keep them in a CSV, TSV or xlsx file with a column for each
    variable and each result:

    \b
      qcom suggest problem.toml runs.xlsx -n 4
      qcom best problem.toml runs.xlsx

    The table is the only state. To mend a mistake, edit its cell.
    """


@qcom.command(short_help="Tune a program, and add each run to a table.")
@_problem
@_table
@click.argument("command", nargs=-1, required=True, metavar="-- COMMAND...")
@click.option(
    "--budget",
    type=click.IntRange(1),
    required=True,
    metavar="N",
    help="The total of runs, the table's rows included.",
)
@click.option(
    "--workers",
    type=click.IntRange(1, _MOST_WORKERS),
    default=1,
    metavar="N",
    help="Runs at the same time.",
)
@click.option(
    "--timeout",
    type=click.FloatRange(0, min_open=True),
    metavar="SECONDS",
    help="Kill a run after this time.",
)
@click.option(
    "--retries",
    type=click.IntRange(0),
    default=0,
    metavar="N",
    help="Further tries of a run that fails.",
)
@_seed
def run(
    problem: Path,
    table: Path,
    command: tuple[str, ...],
    budget: int,
    workers: int,
    timeout: float | None,
    retries: int,
    seed: int,
) -> None:
    """Run COMMAND with one setting after another, and add each run to the CSV or TSV file TABLE.

    In COMMAND, {name} stands for a variable of the file PROBLEM, which `qcom --help` describes. No
    shell is used. The program prints each result on its standard output, as accuracy=0.93 or in a
    line of JSON. All its output is kept in the folder TABLE.output.

    Stop at any time. The same command goes on from the table.
    """
    from qcom_adapters.cli import best, run
    from qcom_adapters.cli.problem import read_problem

    stated = read_problem(problem)
    try:
        run.run(stated, table, command, budget, workers, timeout, retries, seed)
    except KeyboardInterrupt:
        click.echo(f"\nStopped. {table} has all finished runs; the same command goes on.", err=True)
        sys.exit(_INTERRUPTED)
    best.report(stated, table)


@qcom.command(short_help="Print the runs to do next.")
@_problem
@_table
@click.option(
    "-n",
    "count",
    type=click.IntRange(1, _MOST_SUGGESTIONS),
    default=1,
    metavar="N",
    help="The number of runs; by default 1.",
)
@click.option(
    "--fix", multiple=True, metavar="NAME=VALUE", help="Hold a variable. Can be repeated."
)
@_seed
@_sheet
def suggest(
    problem: Path, table: Path, count: int, fix: tuple[str, ...], seed: int, sheet: str | None
) -> None:
    """Print new runs in the columns of TABLE, a CSV, TSV or xlsx file that is only read.

    TABLE need not exist yet. It has a column for each variable and each result of the file PROBLEM,
    which `qcom --help` describes. Leave a result empty while its run is in progress, and write
    "failed" if it gave none. To add the new runs to a CSV file, end the command with >> TABLE.
    """
    from qcom_adapters.cli.problem import read_problem
    from qcom_adapters.cli.suggest import suggest

    suggest(read_problem(problem), table, sheet, count, fix, seed)


@qcom.command(short_help="Print the settings to use, and how far to trust them.")
@_problem
@click.argument("table", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for another program.")
@click.option("--plot", type=_FILE, help="Draw the progress or the front, as .png, .svg or .pdf.")
@_sheet
def best(problem: Path, table: Path, as_json: bool, plot: Path | None, sheet: str | None) -> None:
    """Print the settings that TABLE recommends, what to expect, and when the last gain came.

    With several objectives, print the front too: the runs that no other beats in all of them.
    """
    from qcom_adapters.cli.best import report
    from qcom_adapters.cli.problem import read_problem

    report(read_problem(problem), table, sheet, as_json, plot)
