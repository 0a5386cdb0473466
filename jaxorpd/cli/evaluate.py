"""`jaxorpd evaluate`."""

from dataclasses import replace
from typing import Annotated

from typer import Argument, Context, Option

from jaxorpd.cli import options
from jaxorpd.cli.terminal import say_json
from jaxorpd.support.errors import InputError


def evaluate(
    context: Context,
    source: options.StudyName,
    vectors: Annotated[
        str | None,
        Argument(
            metavar="[VECTORS]",
            help="A text, .xlsx or .json file. Without it, the network as given.",
        ),
    ] = None,
    objective: Annotated[
        list[str] | None, Option(metavar="NAME", help="Compute it beside the standard three.")
    ] = None,
    shunt_unit: Annotated[
        str | None, Option(metavar="Mvar|kvar|pu", help="Of shunts that the file gives no unit.")
    ] = None,
    sensitivities: Annotated[
        bool, Option("--sensitivities", help="Add what each control does to each objective.")
    ] = False,
    bound: Annotated[
        bool, Option("--bound", help="Prove the bound on the loss in full, and show it.")
    ] = False,
    weights: Annotated[
        str | None, Option(metavar="W,W,W", help="Of loss, vd and lindex in `weighted`.")
    ] = None,
    assignments: Annotated[
        list[str] | None,
        Option("--set", metavar="study.KEY=VALUE", help="Override a key of the study file."),
    ] = None,
    enforce_q_limits: options.EnforceQLimits = False,
    scenario: options.Scenario = None,
    backend: options.Backend = None,
    device: options.Device = None,
    as_json: options.Json = False,
) -> None:
    """Check a network, or control vectors such as a paper's.

    Vectors may be rows or columns, with names as papers print them. Claimed objectives are shown
    beside the recomputed ones, and a loss that no setting can reach is marked. The exit code
    is 0 whether or not the vectors are feasible.
    """
    parameters, settings = options.split_settings(assignments)
    if parameters:
        name = next(iter(parameters))
        raise InputError(f"evaluate runs no algorithm. For a key of the study, --set study.{name}")
    settings = options.with_flags(
        settings,
        enforce_q_limits=enforce_q_limits,
        scenario=scenario,
        backend=backend,
        weights=options.parse_weights(weights),
    )

    from jaxorpd.analysis import sensitivity
    from jaxorpd.cli.audit_view import say_points
    from jaxorpd.published.audit import audit
    from jaxorpd.runs.load import load
    from jaxorpd.support import devices

    context.with_resource(devices.using(device))
    study = load(source, **settings)
    asked = options.objective_names(objective)
    points = audit(study, vectors, objectives=asked, shunt_unit=shunt_unit, bound=bound)
    for k, point in enumerate(points):
        if sensitivities and point.converged:
            vector = study.vector(point.controls)
            table = sensitivity.sensitivities(study, vector, tuple(point.objectives))
            points[k] = replace(point, details=point.details | {"sensitivities": table})
    if not as_json:
        say_points(points, study, as_given=vectors is None)
        return
    units = {name: study.units[name] for name in points[0].objectives}
    records = [point.to_dict() for point in points]
    say_json({"study": study.name, "backend": study.backend, "units": units, "points": records})
