"""Saved designs, as versioned JSON, and controllers for MATLAB."""

import io
import json
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from .._base import Array
from .._version import __version__
from ..analysis.region import Region
from ..files.atomic import write_atomically
from ..goals import kinds
from ..goals.goal import Bound, Goal
from ..goals.request import Request
from ..plant.plant import Plant
from ..plant.ranges import Values
from ..plant.records import DESIGN_FORMAT, DESIGN_VERSION, READABLE_VERSIONS, plant_from, plant_record
from ..plant.structures.controller import Structure
from ..plant.structures.pid import PID
from ..plant.structures.tunable import Tunable
from ..plant.uncertain import Scenario, Uncertain
from ..proofs.certificate import Certificate
from .outcome import Status, Step

# Far above any real design: a plant with 600 dense states takes 30 MB.
MOST_BYTES = 1024**3
CONVENTION = "u = +K y: close the loop with feedback(G, ss(Ac, Bc, Cc, Dc, Ts), +1), or with lft"

_NUMBERS = ("value", "lower_bound", "abscissa", "elapsed")


def _plain(value: Any) -> Any:
    """Return strict JSON data. NaN and the infinities become the strings "nan", "inf" and "-inf"."""
    if isinstance(value, Structure) and value._saved_as:
        value = {value._saved_as: value._record()}
    if isinstance(value, Region | PID | Step):
        value = asdict(value)
    value = value.toarray() if hasattr(value, "toarray") else value
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | int):
        return value
    return float(value) if math.isfinite(value) else str(float(value))


def _array(record: Any) -> Array | None:
    return None if record is None else np.array(record, dtype=float)


def _number(record: Any) -> Any:
    return None if record is None else float(record)


def write_design(design: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Save the fields of a `Design`."""
    request, poles = design["_request"], design["poles"]
    plants = list(request.plants)

    def goal_record(goal: Goal) -> dict[str, Any]:
        plants.extend(plant for plant in goal.plants if plant not in plants)
        return goal._record([plants.index(plant) for plant in goal.plants])

    record = {
        "format": DESIGN_FORMAT,
        "version": DESIGN_VERSION,
        "written_by": f"sofdesign {__version__}",
        "convention": "u = +K y",
    }
    record |= {name: design[name] for name in ("status", "message", "K", "best_attempt", *_NUMBERS, "method", "pid")}
    if nearest := design["_nearest"]:
        record["nearest_pid" if isinstance(nearest, PID) else "nearest_parameters"] = nearest
    record["poles"] = None if poles is None else np.c_[poles.real, poles.imag]
    record["certificate"] = design["certificate"] and vars(design["certificate"])
    initial = design["options"]["initial"]
    record["options"] = design["options"] | {"initial": {"values": initial} if isinstance(initial, dict) else initial}
    record["parameters"] = design["parameters"]
    record["request"] = {
        "objectives": [goal_record(goal) for goal in request.objectives],
        "bounds": [goal_record(bound.goal) | {"limit": bound.limit} for bound in request.bounds],
        "regions": request.regions,
        "controller_regions": request.controller_regions,
        "gain_penalty": request.gain_penalty,
    }
    record["history"] = design["history"]
    boxes = list(request.boxes())
    record["boxes"] = [box.ranges for box in boxes]
    places = [
        {"box": boxes.index(p._scenario.box), "values": p._scenario.values} if p._scenario else {} for p in plants
    ]
    record = _plain(record) | {
        "plants": [
            plant_record(p) | ({"scenario": place} if place else {}) for p, place in zip(plants, places, strict=True)
        ]
    }
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in record.items())
    write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_design(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the fields of a saved `Design`."""
    path = Path(path).expanduser()
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MOST_BYTES // 1024**2} MB for a saved design")
    try:
        record = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a saved design, as it is not valid JSON: {error}") from error
    if not isinstance(record, dict) or record.get("format") != DESIGN_FORMAT:
        raise ValueError(f"{path} is not a saved design; write one with Design.save or sofdesign design --save")
    if record.get("version") not in READABLE_VERSIONS:
        raise ValueError(
            f"{path} has format version {record.get('version')!r}, not {DESIGN_VERSION}; upgrade sofdesign"
        )
    try:
        return _design(record)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise ValueError(f"{path} is a damaged design ({type(error).__name__}: {error})") from error


def _design(record: dict[str, Any]) -> dict[str, Any]:
    options, poles, certificate = dict(record["options"]), _array(record["poles"]), record["certificate"]
    for key in ("structure", "gain_bound", "initial"):
        options[key] = _described(options[key]) if isinstance(options[key], dict) else _array(options[key])
    options["region"] = options["region"] and Region(**options["region"])
    options["time_limit"] = float(options["time_limit"])
    if certificate is not None:
        certificate = Certificate(certificate["kind"], tuple(map(_array, certificate["matrices"])))
        str(certificate)  # refuses an unknown kind
    steps = [step | {"K": _array(step["K"]), "value": float(step["value"])} for step in record["history"]]
    nearest = record.get("nearest_parameters")
    if isinstance(structure := options["structure"], Tunable) and (nearest or record["K"] is not None):
        if (nearest or record["parameters"]).keys() != structure.ranges.keys():
            raise ValueError("its parameters and their ranges disagree")
    elif nearest or record.get("parameters"):
        raise ValueError("it has parameters, but no ranges")
    if (record["K"] is None) == (record["status"] == Status.SOLVED):
        raise ValueError("its status and its gain disagree")
    return dict(
        status=Status(record["status"]),
        message=str(record["message"]),
        K=_array(record["K"]),
        best_attempt=_array(record["best_attempt"]),
        poles=None if poles is None else poles[:, 0] + 1j * poles[:, 1],
        certificate=certificate,
        pid=record["pid"] and _pid(record["pid"]),
        _nearest=_values(nearest) if nearest else record.get("nearest_pid") and _pid(record["nearest_pid"]),
        method=str(record["method"]),
        history=tuple(Step(**step) for step in steps),
        options=options,
        _request=_request(record["request"], _plants(record)),
        parameters=record.get("parameters") and _values(record["parameters"]),
        **{name: _number(record[name]) for name in _NUMBERS},
    )


def _plants(record: dict[str, Any]) -> list[Plant]:
    boxes, plants = [Uncertain._inert(ranges) for ranges in record.get("boxes", ())], []
    for item in record["plants"]:
        plants.append(plant := plant_from(item))
        if "scenario" in item:
            plant._scenario = Scenario(boxes[item["scenario"]["box"]], _values(item["scenario"]["values"]))
    return plants


def _values(record: dict[str, Any]) -> Values:
    return {name: float(value) for name, value in record.items()}


def _described(record: dict[str, Any]) -> Structure | Values:
    for key in record.keys() & Structure._kinds.keys():
        return Structure._kinds[key]._restore(record[key])
    return _values(record["values"]) if "values" in record else _pid(record)


def _pid(record: dict[str, Any]) -> PID:
    gains = (np.array(record[name], dtype=float) for name in ("Kp", "Ki", "Kd"))
    return PID(record["Tf"], *gains, nonnegative=bool(record.get("nonnegative")))


def _request(record: dict[str, Any], plants: list[Plant]) -> Request:
    def goal(item: dict[str, Any]) -> Goal:
        return kinds()[item["goal"]]._restore(item, plants)

    regions = tuple(tuple(Region(**region) for region in each) for each in record["regions"])
    if not 0 < len(regions) <= len(plants):
        raise ValueError("its plants and their regions disagree")
    return Request(
        tuple(map(goal, record["objectives"])),
        tuple(Bound(goal(item), float(item["limit"])) for item in record["bounds"]),
        tuple(plants[: len(regions)]),
        regions,
        tuple(Region(**region) for region in record["controller_regions"]),
        float(record["gain_penalty"]),
    )


def export_mat(
    K: Array, plant: Plant, pid: PID | None, parameters: Values | None, path: str | os.PathLike[str]
) -> None:
    k = len(K) - plant.nu
    variables: dict[str, Any] = {"K": K, "Ac": K[:k, :k], "Bc": K[:k, k:], "Cc": K[k:, :k], "Dc": K[k:, k:]}
    variables |= {"Ts": -1.0 if plant.dt is True else float(plant.dt), "convention": CONVENTION}  # MATLAB's -1 is True
    buffer = io.BytesIO()
    scipy.io.savemat(
        buffer,
        variables | (pid._gains() if pid else {}) | ({"parameters": parameters} if parameters else {}),
        long_field_names=True,
    )
    write_atomically(path, buffer.getvalue())
