"""What `run` prints: progress while it works, and a table or JSON at the end."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import typer
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from napari_suppose.analysis.tables import FILES, Row
from napari_suppose.batch.files import Listener
from napari_suppose.batch.job import ImageOutcome, and_more, place_in_words
from napari_suppose.cli import console

_SECONDS_BETWEEN_LINES = 15
_MOST_ROWS = 40
_MOST_LINES = 12


@contextmanager
def watching() -> Iterator[Listener]:
    """Show a progress bar in a terminal, or a line now and then in a log file."""
    live = console.err.is_terminal
    columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}")
    bar = Progress(*columns, console=console.err, transient=True, disable=not live)
    task = bar.add_task("starting (the very first run also compiles the engine)", total=1)
    first: tuple[float, float] | None = None
    printed, state = time.monotonic(), ""

    def progress(fraction: float) -> None:
        nonlocal first, printed, state
        now = time.monotonic()
        # The clock starts with the first progress, after compiling and reading the headers.
        first = first or (now, fraction)
        if fraction > first[1]:
            left = time_left((now - first[0]) * (1 - fraction) / (fraction - first[1]))
            bar.update(task, completed=fraction, description=left)
            state = f"{fraction:.0%} of the batch, {left}" if fraction < 0.995 else ""
        if state and not live and now - printed > _SECONDS_BETWEEN_LINES:
            console.err.print(state)
            printed = now

    def outcome(outcome: ImageOutcome) -> None:
        for error in outcome.errors:
            named = error.startswith(str(outcome.path))
            console.complain(error if named else f"{_named(outcome)}: {error}")
        if not outcome.errors:
            line = f"{_named(outcome)}: {outcome.status}" + (
                f" ({state})" if state and not live else ""
            )
            console.err.print(console.printable(line), soft_wrap=True)

    try:
        with bar:
            yield Listener(progress, outcome, console.warn)
    except KeyboardInterrupt:
        console.err.print("Stopped. The same command goes on where this one left off.")
        raise typer.Exit(console.INTERRUPTED) from None


def time_left(seconds: float) -> str:
    minutes, hours = round(seconds / 60), seconds / 3600
    if seconds < 90:
        return f"about {max(1, round(seconds))} s left"
    return f"about {minutes} min left" if minutes < 120 else f"about {hours:.1f} h left"


def conclude(outcomes: list[ImageOutcome], output: Path, as_json: bool) -> None:
    """Print the results, and end with a status that says whether anything failed."""
    counts = Counter(outcome.status for outcome in outcomes)
    if as_json:
        files = [asdict(outcome) for outcome in outcomes]
        console.print_json({"output": output, "failed": counts["failed"], "files": files})
    else:
        _print_summary(outcomes)
        _print_psfs(outcomes)
        _print_warnings(outcomes)
        tally = ", ".join(f"{count} {status}" for status, count in sorted(counts.items()))
        tables = ", ".join(
            str(output / name) for name in FILES.values() if (output / name).exists()
        )
        console.say(f"Images: {tally}. Tables: {tables}")
    if counts["failed"]:
        raise typer.Exit(console.FAILED)


def _print_summary(outcomes: list[ImageOutcome]) -> None:
    """Print a row for each fit or, when those are too many to read, for each image."""
    each_fit = sum(len(outcome.rows) for outcome in outcomes) <= _MOST_ROWS
    names = Counter(path.name for path in {outcome.path for outcome in outcomes})
    counted = any("n_objects" in row for outcome in outcomes for row in outcome.rows)
    count, table = "objects" if counted else "sources", []
    for outcome in outcomes:
        name = _named(outcome, short=names[outcome.path.name] == 1)
        groups = [[row] for row in outcome.rows] if each_fit else [outcome.rows]
        table += [[name, *_cells(rows, outcome, f"n_{count}")] for rows in groups or [[]]]
    console.print_table(("Image", "Region", count.title(), "χ²", "Seconds", "State"), table)


def _print_psfs(outcomes: list[ImageOutcome]) -> None:
    """Say where each channel's PSF came from, and what refining it showed."""

    def sentence(row: Row) -> str:
        nm, px = row.get("psf_fwhm_nm"), row.get("psf_fwhm_px")
        width = f"{nm:.0f} nm" if nm else f"{px or 0:.2g} pixels"
        return f"the PSF was {row['psf_origin']}. Its FWHM is {width}." if px else ""

    for line in _shortened(_gathered(outcomes, sentence)):
        console.say(line)


def _print_warnings(outcomes: list[ImageOutcome]) -> None:
    notes: dict[str, list[str]] = defaultdict(list)
    for outcome in outcomes:
        for note in outcome.notes:
            notes[note].append(_named(outcome))
    lines = [f"{and_more(names)}: {note}" for note, names in notes.items()]
    for line in lines + _shortened(_gathered(outcomes, lambda row: row.get("warnings", ""))):
        console.warn(line)


def _gathered(outcomes: list[ImageOutcome], text_of: Callable[[Row], str]) -> list[str]:
    """List each text of the rows once, after the images and channels that it is about."""
    places: dict[str, dict[str, None]] = defaultdict(dict)
    for outcome in outcomes:
        for row in outcome.rows:
            channel = f", channel {row['channel']}" if row["channel"] else ""
            places[text_of(row)][_named(outcome) + channel] = None
    return [f"{and_more(list(where))}: {text}" for text, where in places.items() if text]


def _shortened(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LINES
    return lines if more <= 1 else [*lines[:_MOST_LINES], f"The summary has {more} more of these."]


def _named(outcome: ImageOutcome, short: bool = False) -> str:
    scene = "" if outcome.scene is None else f", scene {outcome.scene}"
    return f"{outcome.path.name if short else outcome.path}{scene}"


def _cells(rows: list[Row], outcome: ImageOutcome, count: str) -> list[str]:
    fitted = [row for row in rows if "error" not in row]
    place = f"{len(rows)} fits" if rows else ""
    if len(rows) == 1:
        place = place_in_words(rows[0])
    if not fitted:
        return [place, "", "", "", "failed"]
    state = "done before" if outcome.status == "done before" else "done"
    if len(fitted) < len(rows):
        state = f"{len(rows) - len(fitted)} failed"
    return [
        place,
        f"{sum(row.get(count, 0) for row in fitted):,}",
        f"{sum(row['chi2'] for row in fitted) / len(fitted):.2f}",
        f"{sum(row['seconds'] for row in fitted):.2f}",
        state + (", see warning" if any(row["warnings"] for row in fitted) else ""),
    ]
