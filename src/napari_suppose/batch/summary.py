"""The tables and plots of a whole output folder, whichever runs made its results."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from napari_suppose.analysis.outputs import DRAWING
from napari_suppose.analysis.tables import FILES, Row, Tables, save_rows, title_of
from napari_suppose.batch.job import ImageOutcome, and_more
from napari_suppose.batch.journal import OBJECTS, PICTURE_ENDINGS, Journal, Note
from napari_suppose.batch.recipe import Recipe
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import ENGINE
from napari_suppose.io.saved.analysis import SUFFIX


def present_notes(journal: Journal) -> list[Note]:
    """List the notes of the images that still have outputs."""
    endings = (SUFFIX, *PICTURE_ENDINGS)
    return [
        note
        for note in journal.notes()
        if any((journal.output / f"{note.name}{ending}").exists() for ending in endings)
    ]


def announce_engines(staying: Iterable[Note], output: Path, warn: Callable[[str], None]) -> None:
    """Warn if results of another engine are to stay beside the new ones."""
    for engine, count in Counter(note.engine for note in staying if note.engine != ENGINE).items():
        warn(
            f"{output} holds the results of {count} image{'s' * (count > 1)} from engine {engine}, "
            f"and this version has engine {ENGINE}. Do not compare the two: replace them "
            '(--overwrite), or use another folder. The summary\'s column "engine" tells them apart.'
        )


def write_summary(
    journal: Journal,
    outcomes: list[ImageOutcome],
    recipe: Recipe,
    overwrite: bool,
    warn: Callable[[str], None],
) -> bool:
    """Bring the folder's tables and plots up to date. Return False if one could not be written."""
    notes = present_notes(journal)
    if len({note.extras[OBJECTS].options for note in notes if OBJECTS in note.extras}) > 1:
        warn(
            f"The objects in {journal.output} were not all counted with the same filter and "
            "distances. Run all the images together to make them alike, which repeats no fit."
        )
    if recipe.groups and (strays := [each.path.name for each in outcomes if not each.group]):
        warn(f"{and_more(strays)}: the name holds none of the groups {', '.join(recipe.groups)}.")
    tables = _tables(journal, notes, outcomes)
    writers: dict[str, Callable[[Path], object] | None] = dict.fromkeys(FILES.values())
    writers |= {name: partial(save_rows, rows) for name, rows in tables.files().items()}
    writers |= _plots(tables, recipe, warn)
    complete = True
    for name, write in writers.items():
        try:
            if not journal.update(name, write, overwrite):
                warn(
                    f"{journal.output / name} was edited or is not from this program, so it is "
                    "left as it is. Move it away and run again to get a new one."
                )
        except (SupposeError, OSError) as error:
            warn(f"The results are complete, but {name} is not up to date. {error}")
            complete = False
    return complete


def _plots(
    tables: Tables, recipe: Recipe, warn: Callable[[str], None]
) -> dict[str, Callable[[Path], object]]:
    """Return the writer of a dot plot for each measure and channel, by its file's name."""
    writers: dict[str, Callable[[Path], object]] = {}
    for measure in recipe.plots:
        if not (by_channel := tables.by_channel(measure)) and tables.measures():
            warn(
                f"No table has numbers under {measure!r}. Plot {', '.join(tables.measures())}; or "
                "count first (--objects, --colocalise), which repeats no fit."
            )
        for channels, rows in by_channel.items():
            which = f"_channel{'-'.join(map(str, channels))}" if channels else ""
            name = f"plot_{measure}{which}.{recipe.figure or 'png'}"
            writers[name] = partial(_save_plot, rows, measure)
    return writers


def _save_plot(rows: list[Row], measure: str, path: Path) -> None:
    from napari_suppose.report.dot_plot import save_dot_plot  # matplotlib is slow to import

    with DRAWING:
        save_dot_plot(rows, path, measure, label=title_of(measure, rows[0]))


def _tables(journal: Journal, notes: list[Note], outcomes: list[ImageOutcome]) -> Tables:
    """Gather the rows of every image in the folder, and a row for each of this run's failures."""
    parts = []
    for note in notes:
        scene = {} if note.source.scene is None else {"scene": note.source.scene + 1}
        for row in note.rows:
            row["engine"] = note.engine
        tables = journal.entry(note.name).tables(note)
        parts.append(
            tables.labelled(file=note.source.path, group=note.group, results=note.name, **scene)
        )
    failures = [
        {"file": str(each.path.absolute()), "group": each.group, "error": " ".join(each.errors)}
        | ({} if each.scene is None else {"scene": each.scene})
        for each in outcomes
        if each.errors and not each.outputs
    ]
    return Tables.join([*parts, Tables(failures)])
