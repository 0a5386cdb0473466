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
    from jaxorpd.runs.load import locate, study_template
    from jaxorpd.support.files import write_atomically

    network = locate(source)
    out = out or Path(f"{network.stem}.toml")
    if out.suffix.lower() != ".toml":
        raise InputError(f"{out}: a study file's name must end in .toml")
    if os.path.lexists(out) and not force:
        raise InputError(
            f"{out} exists. Choose another name with --out, or overwrite with --force."
        )
    text = study_template(network, out)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, text)
    say(f"Wrote {out}. Edit it, then run: jaxorpd solve {shlex.quote(str(out))}")
