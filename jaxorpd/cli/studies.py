"""`jaxorpd studies`."""

from jaxorpd.cli.terminal import say_table


def studies() -> None:
    """List the built-in studies."""
    from jaxorpd.runs.load import built_in_titles

    say_table(["study", "title"], list(built_in_titles().items()), left=2)
