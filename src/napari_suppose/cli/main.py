"""The napari-suppose command, and its subcommands."""

from __future__ import annotations

import io
import sys
from importlib.metadata import version
from typing import Annotated, Any

import typer
from typer.core import TyperArgument, TyperCommand, TyperGroup

from napari_suppose.cli.demo import demo_command
from napari_suppose.cli.psf import psf_command
from napari_suppose.cli.run import run_command
from napari_suppose.cli.spectrum import spectrum_command


def _without_type_names(parameters: list[Any]) -> list[Any]:
    """typer shows "<bool>" beside --help and "<list[Path]>" beside files, and has no setting."""
    for parameter in parameters:
        if isinstance(parameter, TyperArgument):
            vars(parameter)["display_type_rich"] = lambda ctx: "FILE..."
        elif parameter.is_flag:
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_type_names(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_type_names(super().get_params(ctx))


app = typer.Typer(
    cls=_Group,
    name="napari-suppose",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode="markdown",  # the one mode that reflows a docstring to the terminal's width
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)
app.command("demo", cls=_Command)(demo_command)
app.command("psf", cls=_Command)(psf_command)
app.command("run", cls=_Command, no_args_is_help=True)(run_command)
app.command("spectrum", cls=_Command)(spectrum_command)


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

    Start with "napari-suppose demo". Then "run" your own images: the blur of the microscope (its
    PSF) comes from the file's optics or from the specimen, unless you measure it on beads with
    "psf". Add --help after any command to learn more.
    """


def main() -> None:
    # A Windows pipe or an old terminal cannot encode every χ, µ or file name.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    app()


if __name__ == "__main__":
    main()
