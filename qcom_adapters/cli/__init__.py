"""The command ``qcom``. A problem is a TOML file, and a table of runs is the only state.

commands.py   the arguments and the help, which need no NumPy
problem.py    the problem file
table/        reads tables as people keep them, and adds rows
search.py     tells a table to ``QCOMStrategy``
run/, suggest.py, best.py   the three commands
"""

import sys
import warnings
from concurrent.futures import BrokenExecutor
from typing import Any

from qcom_adapters._extras import missing_extra

_NEEDED = ("click", "filelock", "openpyxl", "tomli")  # the packages of the extra


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A mistake gives one message and the status 1."""
    try:
        from qcom_adapters.cli.commands import qcom

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            qcom(arguments, prog_name="qcom")
    except ImportError as error:
        sys.exit(f"Error: {missing_extra('cli', error) if error.name in _NEEDED else error}")
    except OSError as error:
        sys.exit(f"Error: {f'{error.filename}: {error.strerror}.' if error.filename else error}")
    except (ValueError, BrokenExecutor) as error:
        sys.exit(f"Error: {error}")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
