"""`jaxorpd studies`."""

from jaxorpd.cli import options
from jaxorpd.cli.terminal import quoted, say, say_json, say_table


def studies(as_json: options.Json = False) -> None:
    """List the built-in studies, with their best-known values and the bounds on their loss."""
    from jaxorpd.runs.load import built_in_studies

    listed = built_in_studies()
    if as_json:
        say_json([each._asdict() for each in listed])
        return
    say_table(["study", "title"], [[each.name, each.title] for each in listed], left=2)
    rows = [  # The built-in studies have best known values for these three objectives only.
        [
            each.name,
            *(quoted(each.best_known.get(name)) for name in ("loss", "vd", "lindex")),
            quoted(each.bound.get("loss")),
        ]
        for each in listed
        if each.best_known
    ]
    say("")
    say_table(["best known", "loss (MW)", "vd (pu)", "lindex", "loss bound (MW)"], rows)
    say("No setting within a study's limits has a loss below its bound.")
