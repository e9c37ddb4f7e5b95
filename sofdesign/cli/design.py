"""Design a controller for one plant, or one controller for several.

examples:
  sofdesign design HE1 --json --plot poles.png
  sofdesign design "2 / (10s + 1)(s + 1)" --delay 3 --structure pid --ms 1.4 --overshoot 0.1
  sofdesign design HE1 --objective abscissa --gain-bound 10
  sofdesign design HE1 --objective lq --gain-bound 10 --global-search
  sofdesign design HE1 --order 1 --decay 0.2 --damping 0.3
  sofdesign design HE1 --structure "0; *"
  sofdesign design plant.mat --objective hinf --save design.json --export controller.mat
"""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import sofdesign as sof

from . import arguments as shared
from .output import BAD_INPUT, EXIT_STATUS, PICTURE_TYPES, check_target, print_json, save_picture, write_all

OBJECTIVES = ("stabilize", "abscissa", "h2", "hinf", "lq", "stability-radius", "load", "iae")
SPECIFICATIONS = {
    "--ms": ("PEAK", "the most that the sensitivity may peak at, such as 1.4"),
    "--mt": ("PEAK", "the same for the complementary sensitivity"),
    "--noise-gain": ("PEAK", "the same for the gain from sensor noise to the control"),
    "--gain-margin": ("FACTOR", "the least gain margin, such as 2"),
    "--phase-margin": ("DEGREES", "the least phase margin, such as 45"),
    "--overshoot": ("FRACTION", "the most overshoot after a setpoint step, such as 0.05"),
    "--settling-time": ("TIME", "the time from which the output stays within 2 %% of the setpoint"),
    "--peak-control": ("SIZE", "the largest control after a unit setpoint step"),
}
PICTURES: dict[str, tuple[Callable[[sof.Design], Any], str]] = {
    "--plot": (lambda design: design.plot_poles(), "the poles"),
    "--plot-paths": (lambda design: design.plot_poles(paths=True), "the poles, with their paths during the search"),
    "--plot-gains": (lambda design: design.plot_gain_plane(), "the stabilising set of two free gains"),
    "--plot-convergence": (lambda design: design.plot_convergence(), "the objective, lifting gap and penalty"),
    "--plot-response": (lambda design: design.plot_response(), "open- and closed-loop step responses"),
    "--plot-singular-values": (lambda design: design.plot_singular_values(), "singular values and their peak"),
    "--plot-goals": (lambda design: design.plot_goals(), "each goal against its limit"),
    "--plot-nyquist": (lambda design: design.plot_nyquist(), "a process's Nyquist curve, with the Ms circle"),
    "--plot-gang-of-four": (lambda design: design.plot_gang_of_four(), "a process's four sensitivities"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plant", nargs="+", metavar="PLANT", help="a model name, a file or a transfer function")
    parser.add_argument(
        "--objective",
        choices=OBJECTIVES,
        help="lq has Q = I and R = I; load and iae reject a process's load steps. The default is stabilize, "
        "or load for a PI or PID with a specification",
    )
    shared.add_file(parser)
    shared.add_process(parser)
    group = parser.add_argument_group("specifications; any of these makes PLANT a process")
    for flag, (value, description) in SPECIFICATIONS.items():
        group.add_argument(flag, type=float, metavar=value, help=description)
    group = parser.add_argument_group("controller")
    group.add_argument("--order", type=int, default=0, metavar="N", help="controller states (default 0)")
    group.add_argument("--structure", help='diagonal, pid, pi, pd, or rows such as "* 0; 0 *", where * is free')
    group.add_argument("--filter-time", type=float, metavar="TF", help="the time constant of a PID's derivative filter")
    group.add_argument("--gain-bound", metavar="LIMIT", help="a limit on each entry of K: a number, or rows of them")
    shared.add_region(parser)
    group = parser.add_argument_group("search")
    group.add_argument("--method", choices=("auto", "lifting", "direct"), default="auto")
    group.add_argument("--formulation", choices=("auto", "hermite", "lyapunov"), default="auto")
    group.add_argument("--initial", metavar="K", help='the first start, as rows such as "0; 0.5"')
    group.add_argument("--starts", type=int, metavar="N", help="default: until more stop helping")
    group.add_argument("--seed", type=int, default=0)
    group.add_argument("--time-limit", type=float, default=60.0, metavar="SECONDS", help="default 60")
    group.add_argument(
        "--global-search",
        action="store_true",
        help="with up to four gains and --gain-bound, prove the global optimum, or that no gain will do",
    )
    group.add_argument("--gap", type=float, metavar="SHARE", help="the global search's relative gap (default 0.01)")
    group.add_argument("--jobs", type=int, default=1, metavar="N", help="worker processes; -1 for every core")
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print JSON for scripts")
    group.add_argument("--save", metavar="FILE.json", help="save the design, for sofdesign verify and load_design")
    group.add_argument("--export", metavar="FILE.mat", help="write the controller for MATLAB or Octave")
    for flag, (_, description) in PICTURES.items():
        group.add_argument(flag, metavar="FILE", help=f"draw {description}")


def run(arguments: argparse.Namespace) -> int:
    pictures = {flag: name for flag in PICTURES if (name := getattr(arguments, flag[2:].replace("-", "_")))}
    for flag, name in pictures.items():
        check_target(flag, name, PICTURE_TYPES)
    check_target("--save", arguments.save, (".json",))
    check_target("--export", arguments.export, (".mat",))
    for target in filter(None, (arguments.save, arguments.export)):
        if any(Path(target).resolve() == Path(name).resolve() for name in arguments.plant):
            raise ValueError(f"{target} is the plant's own file; write the result to another")
    if len({Path(name).resolve() for name in pictures.values()}) < len(pictures):
        raise ValueError("two pictures are to go to the same file; give each its own")
    design = _design(arguments)
    outputs: dict[str, Callable[[], object]] = (
        {"--save": partial(design.save, arguments.save)} if arguments.save else {}
    )
    outputs["standard output"] = lambda: print_json(_record(design)) if arguments.json else print(design, flush=True)
    outputs |= {"--export": partial(design.export_mat, arguments.export)} if arguments.export else {}
    outputs |= {
        flag: partial(save_picture, partial(PICTURES[flag][0], design), name) for flag, name in pictures.items()
    }
    return EXIT_STATUS[design.status] if write_all(outputs) else BAD_INPUT


def _design(arguments: argparse.Namespace) -> sof.Design:
    from ..synthesis.settings import Settings

    specified = any(getattr(arguments, flag[2:].replace("-", "_")) is not None for flag in SPECIFICATIONS)
    plants = shared.plants(arguments, as_processes=specified or arguments.objective in ("load", "iae"))
    structure, bound = _structure(arguments.structure, plants[0], arguments.order), arguments.gain_bound
    if arguments.filter_time is not None:
        if not isinstance(structure, sof.PID):
            raise ValueError("--filter-time needs --structure pid or pd")
        structure = replace(structure, Tf=arguments.filter_time)
    if arguments.gap is not None and not arguments.global_search:
        raise ValueError("--gap needs --global-search")
    integrates = isinstance(structure, sof.PID) and structure.Ki != 0
    return sof.synthesize(
        _objective(arguments.objective or ("load" if specified and integrates else "stabilize"), plants),
        [sof.Poles(plants), *_specifications(arguments, plants)],
        region=shared.region(arguments),
        order=arguments.order,
        structure=structure,
        gain_bound=None if bound is None else shared.number_or_matrix("--gain-bound", bound),
        method=arguments.method,
        formulation=arguments.formulation,
        initial=None if arguments.initial is None else shared.matrix("--initial", arguments.initial),
        starts=arguments.starts,
        seed=arguments.seed,
        time_limit=arguments.time_limit,
        global_search=arguments.global_search,
        gap=Settings.gap if arguments.gap is None else arguments.gap,
        n_jobs=arguments.jobs,
        progress=sys.stderr.isatty(),
    )


def _objective(name: str, plants: list[sof.Plant]) -> Any:
    if name == "load":
        from ..files.formula import read_formula

        return sof.LoadSensitivity(plants, weight=read_formula("1/s", "s").system(0))
    goals = {
        "abscissa": sof.Abscissa,
        "h2": sof.H2,
        "hinf": sof.Hinf,
        "lq": sof.LQ,
        "stability-radius": sof.StabilityRadius,
    }
    return sof.IAE(plants, inputs="d") if name == "iae" else goals[name](plants) if name in goals else None


def _specifications(arguments: argparse.Namespace, plants: list[sof.Plant]) -> Iterator[Any]:
    peaks = {"ms": sof.Sensitivity, "mt": sof.ComplementarySensitivity, "noise_gain": sof.ControlSensitivity}
    yield from (
        goal(plants) <= limit for name, goal in peaks.items() if (limit := getattr(arguments, name)) is not None
    )
    if (arguments.gain_margin, arguments.phase_margin) != (None, None):
        yield sof.Margins(plants, gain=arguments.gain_margin, phase=arguments.phase_margin)
    step = {name: getattr(arguments, name) for name in ("overshoot", "settling_time", "peak_control")}
    if any(value is not None for value in step.values()):
        yield sof.StepResponse(plants, **step)


def _structure(text: str | None, plant: sof.Plant, order: int) -> Any:
    if text is None:
        return None
    from ..plant.structures import from_word

    is_word = re.fullmatch(r"[a-z_-]{2,}", name := text.strip().lower()) and name != "nan"
    return from_word(text, plant, order) if is_word else shared.matrix("--structure", text)


def _record(design: sof.Design) -> dict[str, Any]:
    from ..results.summary import described

    fields = ("status", "success", "message", "K", "best_attempt", "value", "lower_bound", "abscissa", "poles")
    record: dict[str, Any] = {"plants": [plant.name for plant in design.plants]}
    record["read"] = [described(plant) for plant in design.plants]
    record |= {name: getattr(design, name) for name in (*fields, "method", "elapsed")}
    record["certificate"] = design.certificate and design.certificate.kind
    if design.success:
        goals, loop = design._goals, design._loop
        record |= {"goals": [goal._asdict() for goal in goals]} | (loop._asdict() if loop else {})
    return record if design.pid is None else record | {"pid": design.pid._gains()}
