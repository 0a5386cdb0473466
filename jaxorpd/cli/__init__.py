"""The command line. Each command imports what it needs as it runs, so that help is instant."""

import atexit
import gc
import io
import sys
from typing import Annotated

import typer

from jaxorpd import __version__
from jaxorpd.cli import bench, evaluate, init, lists, report, solve, sweep
from jaxorpd.cli.failures import GuardedCommands

app = typer.Typer(
    cls=GuardedCommands,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(solve.solve)
app.command()(evaluate.evaluate)
app.command()(init.init)
app.command()(lists.studies)
app.command()(lists.algorithms)
app.command()(sweep.sweep)
app.command()(report.report)
app.command()(sweep.reproduce)
app.command()(bench.bench)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"jaxorpd {__version__}")
        raise typer.Exit


@app.callback()
def _common_options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Optimal reactive power dispatch and feeder planning on a batched JAX power flow.

    Start with: jaxorpd solve ieee30_19
    """


def main() -> None:
    gc.set_threshold(100_000)  # Importing and tracing make millions of objects, and little garbage.
    atexit.register(gc.freeze)  # This spares the collector a last pass over them at exit.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A code page may lack a name's letters.
    app(prog_name="jaxorpd")
