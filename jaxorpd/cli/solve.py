"""`jaxorpd solve`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from jaxorpd.cli import options
from jaxorpd.cli.failures import INFEASIBLE
from jaxorpd.cli.report import write_and_announce
from jaxorpd.cli.terminal import progress_bar, say, say_json, warn
from jaxorpd.optimizers.registry import DEFAULT
from jaxorpd.presentation.labels import OBJECTIVE_NAMES
from jaxorpd.support.errors import InputError

if TYPE_CHECKING:
    from jaxorpd.runs.result import Result


def solve(
    context: typer.Context,
    source: options.StudyName,
    algorithm: Annotated[
        str,
        Option(
            "--algorithm",
            "-a",
            metavar="NAME",
            help="One of `jaxorpd algorithms`, or your own as mine.py:name.",
        ),
    ] = DEFAULT,
    objective: Annotated[
        list[str] | None,
        Option(metavar="NAME", help=f"What to minimise; repeat it for a front. {OBJECTIVE_NAMES}"),
    ] = None,
    population: Annotated[int | None, Option(metavar="N", help="Candidates at a time.")] = None,
    iterations: Annotated[int | None, Option(metavar="N", help="Generations to run.")] = None,
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same result.")] = 0,
    assignments: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME=VALUE",
            help="A parameter of the algorithm, or as study.KEY a key of the study file.",
        ),
    ] = None,
    preset: Annotated[
        str | None, Option(metavar="paper", help="The settings of the algorithm's paper.")
    ] = None,
    polish: Annotated[bool, Option("--polish", help="Refine the result with gradients.")] = False,
    bound: Annotated[
        bool, Option("--bound", help="Prove how far the loss can be from the least possible.")
    ] = False,
    compromise: Annotated[
        str | None, Option(metavar="fuzzy|topsis", help="How to pick one point of a front.")
    ] = None,
    weights: Annotated[
        str | None,
        Option(
            metavar="W,W,...",
            help="Of the objectives in the compromise, or of loss, vd and lindex in `weighted`.",
        ),
    ] = None,
    keep: Annotated[
        int | None, Option(metavar="N", help="Thin the front to N representative points.")
    ] = None,
    enforce_q_limits: options.EnforceQLimits = False,
    scenario: options.Scenario = None,
    backend: options.Backend = None,
    device: options.Device = None,
    out: Annotated[
        str | None, Option(metavar="DIR", help="Save the result, the network and tables here.")
    ] = None,
    report: Annotated[bool, Option(help="With --out, write report.html and figures.")] = True,
    force: Annotated[bool, Option("--force", help="Replace an earlier result in DIR.")] = False,
    as_json: options.Json = False,
) -> None:
    """Find the best settings for a study.

    Ctrl-C stops the search and gives the best so far. The exit code is 3 if nothing feasible was
    found.
    """
    parameters, settings = options.split_settings(assignments)
    settings = options.with_flags(
        settings, enforce_q_limits=enforce_q_limits, scenario=scenario, backend=backend
    )
    parsed = {
        "objectives": options.objective_names(objective) or None,
        "settings": parameters,
        "weights": options.parse_weights(weights),
    }
    if out == "":
        raise InputError("--out needs the name of a folder")
    folder = Path(out) if out else None

    from jaxorpd.cli.result_view import say_result, what_files_hold
    from jaxorpd.runs.bounds import with_bound
    from jaxorpd.runs.folder import check_folder, save
    from jaxorpd.runs.load import load
    from jaxorpd.runs.options import RunOptions
    from jaxorpd.runs.solve import prepare
    from jaxorpd.support import devices

    context.with_resource(devices.using(device))
    with progress_bar(algorithm) as progress:
        with options.study_keys_explained(parameters):
            run = prepare(load(source, **settings), RunOptions.among(context.params | parsed))
        if folder:
            check_folder(folder, run.study, force)
        result = run.run(seed, progress)
    if bound:
        with progress_bar("bound") as progress:
            result = with_bound(result, run.study, progress)
    # Save first and show in any case, so that neither a closed pipe nor a full disk loses it.
    try:
        if folder:
            written = save(result, run.study, folder, force=force, study_settings=settings)
    finally:
        if as_json:
            _say_as_json(result)
        else:
            say_result(result, run.study)
    if folder:
        say(f"Saved in {folder}", *what_files_hold(written, result.best), stderr=True)
        if report and not result.interrupted:
            write_and_announce([folder], stderr=True)
    if not result.best.feasible:
        raise typer.Exit(INFEASIBLE)


def _say_as_json(result: "Result") -> None:
    from jaxorpd.runs.record import result_fields

    fields = result_fields(result)
    del fields["history"], fields["fronts"]
    say_json(fields)
    if result.interrupted:
        warn("interrupted: this is the best so far, not a finished run")
    if not result.best.feasible:
        from jaxorpd.report.advice import run_advice

        advice = run_advice(result)
        warn(f"no feasible point was found: `best` is the least-violating one. {advice}")
