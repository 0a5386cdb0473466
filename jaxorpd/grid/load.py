"""From a study file, a network file or a network object to a dispatch study."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from jaxorpd.grid.case import Adjustments, Case, UnknownSwitch
from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.io.matpower.case import matpower_case
from jaxorpd.grid.io.matpower.reader import read_dict, read_m, read_mat
from jaxorpd.grid.kinds.controls import CONTROLS, SourceControl
from jaxorpd.grid.kinds.objectives import OBJECTIVES, WORST_LINDEX
from jaxorpd.grid.network import SLACK
from jaxorpd.grid.setup import advice
from jaxorpd.grid.setup.controls import choose_controls, named_controls, plain_name
from jaxorpd.grid.setup.limits import with_every_voltage_limit, with_study_limits
from jaxorpd.grid.setup.outputs import beyond_limits, fixed_outputs
from jaxorpd.grid.setup.siting import siting_of
from jaxorpd.grid.setup.solvable import with_solvable_start
from jaxorpd.grid.setup.study_file import (
    BALANCE,
    DEFAULT_CONTROLS,
    FORMAT_VERSION,
    NetworkLimits,
    StudyFile,
)
from jaxorpd.grid.setup.summary import summarise
from jaxorpd.grid.setup.template import template_text
from jaxorpd.grid.study import DispatchStudy
from jaxorpd.support.errors import InputError, Notice
from jaxorpd.support.settings_file import SettingsFile
from jaxorpd.support.study_paths import DATA_FOLDER, moved_study_text, named_network

# Settings that choose how to search or what to show, and leave the optimum where it is.
_SAME_OPTIMUM = ("title", "objectives", "weights", "enforce_q_limits", "best_known")
_NEEDS_CONDITIONS = "{} needs [[conditions]], and there are none"


def load_grid(source: Any, settings: Mapping[str, Any]) -> DispatchStudy:
    study = DispatchStudy(load_dispatch(source, settings))
    # The built-in studies converge, as the tests check, so they are spared the power flow.
    is_ours = isinstance(source, Path) and source.is_relative_to(DATA_FOLDER) and not settings
    if is_ours or study.converges_as_given():
        return study
    origin = source if isinstance(source, str | PathLike) else study.name
    return with_solvable_start(study, str(origin))


def study_template(network_path: Path, out_path: Path) -> str:
    """The text of a study to be saved at ``out_path``: a network's defaults, or another study."""
    network_path, out_path = Path(network_path), Path(out_path)
    dispatch = load_dispatch(network_path, {})
    if network_path.suffix.lower() != ".toml":
        return template_text(dispatch, network_path, out_path)
    return moved_study_text(SettingsFile.read(network_path), out_path)


def load_dispatch(source: Any, settings: Mapping[str, Any]) -> Dispatch:
    """Read and check everything, without solving. ``settings`` override a study file's keys."""
    is_study = isinstance(source, str | PathLike) and Path(source).suffix.lower() == ".toml"
    given = SettingsFile.read(source) if is_study else SettingsFile()
    if given.get("controls") is None:
        given = replace(given, data={**given.data, "controls": DEFAULT_CONTROLS})
    file = given.with_overrides(settings)
    study = file.validate(StudyFile, FORMAT_VERSION)
    if study.network and not is_study:
        raise file.error(["network"], "only a study file can name another network")
    clip_q = study.enforce_q_limits and study.limits.generator_q
    switches = tuple(map(plain_name, study.switches))
    adjustments = Adjustments(study.load_scale, clip_q, named_controls(study.controls), switches)
    read = partial(_read_case, named_network(file) if is_study else source)
    try:
        case = read(adjustments._replace(gen_scale=_gen_scale(study, read, adjustments, file)))
    except UnknownSwitch as error:
        raise file.error(["switches"], error) from None
    if (case.network.nodes.kind == SLACK).all():
        raise InputError(f"{case.name}: every energised bus is a slack, so nothing is to be solved")
    case = replace(case, network=with_study_limits(case, study.limits, file.error))
    every_output = fixed_outputs(case, study.limits.generator_q)
    for kind in CONTROLS:
        case = replace(case, offers={**case.offers, **kind.offers(case.network, every_output)})
    devices = choose_controls(case, study.controls, file)
    siting = siting_of(case, devices, study, file)
    moved = {each.control.name for each in devices}
    outputs = [each for each in every_output if SourceControl.name_for(each) not in moved]
    beyond = beyond_limits(outputs)
    loss, vd, lindex = study.weights
    same_optimum = all(key[0].lower() in _SAME_OPTIMUM for key in file.overridden)
    dispatch = Dispatch(
        name=Path(source).stem if is_study else case.name,
        network=with_every_voltage_limit(case.network, devices),
        devices=devices,
        file=case.file,
        title=study.title,
        objectives=study.objectives,
        vd_reference=study.vd_reference,
        weights=(loss, vd, lindex),
        enforce_q_limits=study.enforce_q_limits,
        limits=study.limits.model_dump(exclude={*NetworkLimits.model_fields}, exclude_none=True),
        fixed_violations=tuple(each for each in beyond if each.what.startswith("qg")),
        fixed_unenforced=tuple(each for each in beyond if not each.what.startswith("qg")),
        unchecked=case.unchecked + advice.notify_of_unchecked_ratings(every_output, devices),
        best_known=study.best_known if same_optimum else {},
        suggestions=advice.suggestions(case, outputs, sites=bool(siting.controls)),
        siting=siting,
    )
    advice.notify_of_broken_q_limits(dispatch.fixed_violations, clip_q)
    advice.notify_if_nothing_moves(case, dispatch.controls)
    advice.notify_of_unused_sources(outputs, devices)
    advice.notify_of_parallel_taps(case, devices, adjustments.named_controls)
    dispatch = replace(dispatch, summary=tuple(summarise(dispatch, case, outputs, study)))
    for name, objective in OBJECTIVES.items():
        if name in study.objectives and (refusal := objective.refusal(dispatch)):
            raise file.error(["objectives"], refusal)
    if study.conditions or study.outages:
        from jaxorpd.grid.conditions.build import with_conditions

        return with_conditions(dispatch, case, outputs, study, file)
    if apart := [key for key, entry in study.controls.items() if entry.each]:
        raise file.error(["controls", apart[0], "each"], _NEEDS_CONDITIONS.format("it"))
    if WORST_LINDEX in study.objectives:
        raise file.error(["objectives"], _NEEDS_CONDITIONS.format(WORST_LINDEX))
    return dispatch


def _gen_scale(
    study: StudyFile, read: Callable[[Adjustments], Case], others: Adjustments, file: SettingsFile
) -> float:
    if study.gen_scale != BALANCE:
        return study.gen_scale
    from jaxorpd.grid.conditions.powers import NOTHING_TO_BALANCE, totals

    with warnings.catch_warnings():  # the case is read again, and gives its notices then
        warnings.simplefilter("ignore", Notice)
        case = read(others)
    load, scheduled = totals(case.network, list(case.injections()))
    if scheduled <= 0 or load < 0:
        raise file.error(["gen_scale"], NOTHING_TO_BALANCE)
    return load / scheduled


def _read_case(source: Any, adjustments: Adjustments) -> Case:
    path = Path(source) if isinstance(source, str | PathLike) else None
    suffix = path.suffix.lower() if path else ""
    if suffix == ".json" or any(each.__name__ == "pandapowerNet" for each in type(source).__mro__):
        from jaxorpd.grid.io.pandapower.case import pandapower_case

        return pandapower_case(path or source, adjustments)
    if path:
        readers = {".m": read_m, ".mat": read_mat}
        if suffix not in readers:
            raise InputError(f"{path}: a network file must end in .m, .mat, .json or .dss")
        return matpower_case(readers[suffix](path), path.stem, adjustments)
    if isinstance(source, Mapping):
        return matpower_case(read_dict(source), "pypower", adjustments)
    raise InputError(
        f"a network must be a path, a pandapower net or a PYPOWER dict, not {type(source).__name__}"
    )
