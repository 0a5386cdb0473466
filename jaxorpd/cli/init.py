"""`jaxorpd init`."""

import os
import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxorpd.cli.terminal import say
from jaxorpd.support.errors import InputError


def init(
    source: Annotated[
        str,
        Argument(
            metavar="NETWORK", help="A .m, .mat, .json or .dss file, or a built-in study to copy."
        ),
    ],
    out: Annotated[
        Path | None,
        Option(metavar="STUDY.toml", help="By default, the network's name in the current folder."),
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace an existing study file.")] = False,
) -> None:
    """Write a study file to edit, with a network's defaults."""
    from jaxorpd.runs.load import locate
    from jaxorpd.runs.template import write_study

    network = locate(source)
    out = out or Path(f"{network.stem}.toml")
    if out.suffix.lower() != ".toml":
        raise InputError(f"{out}: a study file's name must end in .toml")
    if os.path.lexists(out) and not force:
        advice = "Choose another name with --out, or overwrite with --force."
        raise InputError(f"{out} exists. {advice}")
    copy = write_study(network, out)
    say(f"Wrote {out}" + (f", with its network in {copy}." if copy else "."))
    say(f"Edit it, then run: jaxorpd solve {shlex.quote(str(out))}")
