"""The napari-suppose command, and its subcommands."""

from __future__ import annotations

import io
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from napari_suppose.cli.demo import demo_command
from napari_suppose.cli.psf import psf_command
from napari_suppose.cli.run import run_command
from napari_suppose.cli.spectrum import spectrum_command

app = typer.Typer(
    name="napari-suppose",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode="markdown",  # the one mode that reflows a docstring to the terminal's width
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)
app.command("demo")(demo_command)
app.command("psf")(psf_command)
app.command("run", no_args_is_help=True)(run_command)
app.command("spectrum")(spectrum_command)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"napari-suppose {version('napari-suppose')}")
        raise typer.Exit


@app.callback()
def _overview(
    _: Annotated[
        bool,
        typer.Option(
            "--version",
            metavar="",
            callback=_print_version,
            is_eager=True,
            help="Show the version.",
        ),
    ] = False,
) -> None:
    """Sharpen ordinary fluorescence images beyond the microscope's resolution.

    Start with "napari-suppose demo". For your own images, measure the blur of the microscope (its
    PSF) from beads with "psf", or just give its optics, and then "run". Add --help after any
    command to learn more.
    """


def main() -> None:
    # A Windows pipe or an old terminal cannot encode every χ, µ or file name.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    app()


if __name__ == "__main__":
    main()
