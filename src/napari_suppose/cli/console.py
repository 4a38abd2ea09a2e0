"""What the commands share: options, output, and errors as messages."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import numpy as np
import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from napari_suppose.analysis.explain import explain
from napari_suppose.errors import SupposeError

FAILED = 1
"""The exit status when the input was refused, or a part of the work failed."""
INTERRUPTED = 130
_LOG_WIDTH = 200

JsonOption: TypeAlias = Annotated[
    bool,
    typer.Option("--json", metavar="", help="Print the results as JSON, for a script to read."),
]
OverwriteOption: TypeAlias = Annotated[
    bool, typer.Option("--overwrite", metavar="", help="Replace results that exist already.")
]

# Markup is off, so that a file called "[red].tif" is shown as just that.
out = Console(markup=False, emoji=False, highlight=False)
"""The console for results."""
err = Console(markup=False, emoji=False, highlight=False, stderr=True)
"""The console for progress, warnings and errors, which must stay out of --json's way."""


def option(panel: str, name: str, metavar: str, text: str) -> Any:
    """Declare an option under a heading of --help. Its text gives the default, in words."""
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


@contextmanager
def plain_errors() -> Iterator[None]:
    """End with a message and an exit status instead of a traceback. Also a decorator."""
    try:
        yield
    except (SupposeError, OSError, MemoryError) as error:
        complain(explain(error))
        raise typer.Exit(FAILED) from None
    except KeyboardInterrupt:
        err.print("Stopped.")
        raise typer.Exit(INTERRUPTED) from None


def complain(message: str) -> None:
    err.print(Text.assemble(("Error: ", "bold red"), printable(message)), soft_wrap=True)


def warn(message: str) -> None:
    err.print(Text.assemble(("Warning: ", "bold yellow"), printable(message)), soft_wrap=True)


def say(message: str) -> None:
    """Print a line of results."""
    out.print(printable(message), soft_wrap=True)


def refuse_to_replace(paths: Iterable[Path], overwrite: bool) -> None:
    """Check every output before the work starts, so that none of it is wasted."""
    for path in paths:
        if path.exists() and not overwrite:
            raise SupposeError(
                f"{path} exists already. Choose another name, or add --overwrite to replace it."
            )


def print_table(
    columns: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None
) -> None:
    table = Table(box=box.SIMPLE_HEAD, title=title and Text(printable(title)), pad_edge=False)
    for column in columns:
        table.add_column(Text(column), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    # In a log file, rows are better long than folded.
    (out if out.is_terminal else Console(width=_LOG_WIDTH)).print(table)


def print_json(content: object) -> None:
    """Print strict JSON. Paths and numpy values are converted, and NaN becomes null."""
    typer.echo(json.dumps(_plain(content), indent=2))


def printable(text: str) -> str:
    """Replace the characters that would steer a terminal."""
    return "".join(char if char.isprintable() or char == "\n" else "?" for char in text)


def _plain(content: Any) -> Any:
    if isinstance(content, np.ndarray | np.generic):
        return _plain(content.tolist())
    if isinstance(content, dict):
        return {str(key): _plain(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_plain(item) for item in content]
    if isinstance(content, float) and not math.isfinite(content):
        return None
    return str(content) if isinstance(content, Path) else content
