"""Run the Python blocks of one Markdown page, in order and in one namespace.

A block that follows the line `<!-- not run -->` is skipped. Files go into the current folder.

A second page is one that is run anyway. The first then runs only as far as its last block that the
second lacks, since later blocks need the names of earlier ones.
"""

import re
import sys
import textwrap
import types
from collections.abc import Iterator
from pathlib import Path

SKIP = "<!-- not run -->"
OPENING = re.compile(r"^ *```python *\n", re.MULTILINE)
CLOSING = re.compile(r"^ *``` *$", re.MULTILINE)


def blocks(page: Path) -> Iterator[str]:
    """Yield each block's code, padded so that tracebacks give the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    for opening in OPENING.finditer(text):
        line = text.count("\n", 0, opening.end())
        closing = CLOSING.search(text, opening.end())
        if closing is None:
            raise SystemExit(f"{page}:{line}: this block is never closed.")
        if not text[: opening.start()].rstrip().endswith(SKIP):
            yield "\n" * line + textwrap.dedent(text[opening.end() : closing.start()])


def run(page: Path, other: Path | None = None) -> None:
    todo = list(blocks(page))
    covered = {code.strip() for code in blocks(other)} if other and other.exists() else set()
    while todo and todo[-1].strip() in covered:
        todo.pop()
    # As in a reader's script, pickle must find the page's functions in __main__.
    module = sys.modules["__main__"] = types.ModuleType("__main__")
    for code in todo:
        exec(compile(code, str(page), "exec"), vars(module))


if __name__ == "__main__":
    run(*map(Path, sys.argv[1:]))
