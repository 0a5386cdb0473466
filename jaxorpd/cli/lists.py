"""`jaxorpd studies` and `jaxorpd algorithms`, which list what is built in."""

from dataclasses import asdict
from typing import Annotated, Any

from typer import Argument

from jaxorpd.cli import options
from jaxorpd.cli.terminal import quoted, say, say_json, say_table, say_wrapped
from jaxorpd.optimizers.registry import ALGORITHMS, DEFAULT, find

_OBJECTIVES = {"single": "one", "multi": "any"}


def studies(as_json: options.Json = False) -> None:
    """List the built-in studies, with their best-known values and the bounds on their loss."""
    from jaxorpd.runs.load import built_in_studies

    listed = built_in_studies()
    if as_json:
        say_json([each._asdict() for each in listed])
        return
    say_table(["study", "title"], [[each.name, each.title] for each in listed], left=2)
    rows = []
    for each in listed:
        if each.best_known:  # The built-in studies have them for these three objectives only.
            known = [quoted(each.best_known.get(name)) for name in ("loss", "vd", "lindex")]
            rows.append([each.name, *known, quoted(each.bound.get("loss"))])
    say("")
    say_table(["best known", "loss (MW)", "vd (pu)", "lindex", "loss bound (MW)"], rows)
    say("No setting within a study's limits has a loss below its bound.")


def algorithms(
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="Show this algorithm's parameters.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """List the algorithms, or the parameters of one."""
    if as_json:
        say_json([_facts(each) for each in ([name] if name else ALGORITHMS)])
    elif name:
        _say_parameters(name)
    else:
        rows = [[n, _OBJECTIVES[each.kind], each.description] for n, each in ALGORITHMS.items()]
        say_table(["algorithm", "objectives", "description"], rows, left=3, fold=True)
        say("", f"The default is {DEFAULT}. `jaxorpd algorithms NAME` lists what --set can change.")


def _facts(name: str) -> dict[str, Any]:
    facts = asdict(find(name))
    shown = ("description", "kind", "population", "iterations", "parameters", "presets")
    return {"name": name} | {key: facts[key] for key in shown}


def _say_parameters(name: str) -> None:
    entry = find(name)
    say_wrapped(f"{name}: {entry.description}", "bold")
    say("")
    presets = entry.presets.values()
    rows = [
        [f"--{size}", *(_shown(getattr(each, size)) for each in (entry, *presets)), ""]
        for size in ("population", "iterations")
    ]
    for p in entry.parameters:
        values = [p.default, *(preset.settings.get(p.name, p.default) for preset in presets)]
        choices = f" ({', '.join(p.choices)})" if p.choices else ""
        rows.append([p.name, *map(_shown, values), p.description + choices])
    header = ["parameter", "default", *entry.presets, "meaning"]
    say_table(header, rows, left=len(header), fold=True)


def _shown(value: object) -> str:
    return "-" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
