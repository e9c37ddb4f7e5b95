"""Design a controller for one plant, or one controller for several.

examples:
  sofdesign design HE1 --json --plot poles.png
  sofdesign design HE1 --objective abscissa --gain-bound 10
  sofdesign design HE1 --order 1 --decay 0.2 --damping 0.3
  sofdesign design HE1 --structure "0; *"
  sofdesign design plant.mat --objective hinf --save design.json --export controller.mat
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import sofdesign as sof

from ..results.design import Design
from . import arguments as shared
from .output import EXIT_STATUS, PICTURE_TYPES, check_target, print_json, save_picture

OBJECTIVES = ("stabilize", "abscissa", "h2", "hinf", "lq", "stability-radius")
PICTURES: dict[str, tuple[Callable[[sof.Design], Any], str]] = {
    "--plot": (lambda design: design.plot_poles(), "the poles"),
    "--plot-paths": (lambda design: design.plot_poles(paths=True), "the poles, with their paths during the search"),
    "--plot-gains": (lambda design: design.plot_gain_plane(), "the stabilising set of two free gains"),
    "--plot-convergence": (lambda design: design.plot_convergence(), "the objective, lifting gap and penalty"),
    "--plot-response": (lambda design: design.plot_response(), "open- and closed-loop step responses"),
    "--plot-singular-values": (lambda design: design.plot_singular_values(), "singular values and their peak"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plant", nargs="+", metavar="PLANT", help="a model name such as HE1, or a file")
    parser.add_argument("--objective", choices=OBJECTIVES, default="stabilize", help="lq has Q = I and R = I")
    group = parser.add_argument_group("controller")
    group.add_argument("--order", type=int, default=0, metavar="N", help="controller states (default 0)")
    group.add_argument("--structure", help='diagonal, pid, pi, pd, or rows such as "* 0; 0 *", where * is free')
    group.add_argument("--gain-bound", metavar="LIMIT", help="a limit on each entry of K: a number, or rows of them")
    shared.add_region(parser)
    group = parser.add_argument_group("search")
    group.add_argument("--method", choices=("auto", "lifting", "direct"), default="auto")
    group.add_argument("--formulation", choices=("auto", "hermite", "lyapunov"), default="auto")
    group.add_argument("--initial", metavar="K", help='the first start, as rows such as "0; 0.5"')
    group.add_argument("--starts", type=int, metavar="N", help="default: until more stop helping")
    group.add_argument("--seed", type=int, default=0)
    group.add_argument("--time-limit", type=float, default=60.0, metavar="SECONDS", help="default 60")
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
    design = _design(arguments)
    if arguments.json:
        print_json(_record(design))
    else:
        print(design, flush=True)
    if arguments.save:
        design.save(arguments.save)
    outputs = {flag: partial(save_picture, partial(PICTURES[flag][0], design), name) for flag, name in pictures.items()}
    if arguments.export:
        outputs["--export"] = partial(design.export_mat, arguments.export)
    for flag, write in outputs.items():
        try:
            write()
        except ValueError as error:  # the design stands, and the other outputs may still be possible
            print(f"sofdesign: {flag} was skipped: {error}", file=sys.stderr)
    return EXIT_STATUS[design.status]


def _design(arguments: argparse.Namespace) -> sof.Design:
    plants = [shared.plant(name) for name in arguments.plant]
    goals = dict(zip(OBJECTIVES[1:], (sof.Abscissa, sof.H2, sof.Hinf, sof.LQ, sof.StabilityRadius), strict=True))
    bound: Any = None if arguments.gain_bound is None else shared.matrix("--gain-bound", arguments.gain_bound)
    return sof.synthesize(
        goals[arguments.objective](plants) if arguments.objective in goals else None,
        sof.Poles(plants),
        region=shared.region(arguments),
        order=arguments.order,
        structure=_structure(arguments.structure, plants[0], arguments.order),
        gain_bound=bound[0][0] if bound and len(bound) == len(bound[0]) == 1 else bound,
        method=arguments.method,
        formulation=arguments.formulation,
        initial=None if arguments.initial is None else shared.matrix("--initial", arguments.initial),
        starts=arguments.starts,
        seed=arguments.seed,
        time_limit=arguments.time_limit,
        n_jobs=arguments.jobs,
        progress=sys.stderr.isatty(),
    )


def _structure(text: str | None, plant: sof.Plant, order: int) -> Any:
    if text is None:
        return None
    name = text.strip().lower()
    if name == "diagonal":
        if order or plant.nu != plant.ny:
            raise ValueError("--structure diagonal needs a square static gain; give the pattern as rows instead")
        return [[float("nan") if i == j else 0.0 for j in range(plant.ny)] for i in range(plant.nu)]
    return {"pid": sof.PID(), "pi": sof.PID(Kd=0), "pd": sof.PID(Ki=0)}.get(name) or shared.matrix("--structure", text)


def _record(design: Design) -> dict[str, Any]:
    fields = ("status", "success", "message", "K", "best_attempt", "value", "lower_bound", "abscissa", "poles")
    record: dict[str, Any] = {"plants": [plant.name for plant in design.plants]}
    record |= {name: getattr(design, name) for name in (*fields, "method", "elapsed")}
    record["certificate"] = design.certificate and design.certificate.kind
    return record if design.pid is None else record | {"pid": vars(design.pid)}
