"""Solve a convex program with Clarabel."""

from dataclasses import dataclass
from typing import Literal

import clarabel
import numpy as np
import scipy

from ..._base import Array, Deadline, require_memory
from .cones import Cone, Lorentz
from .matrix_cones import MatrixCone
from .packing import unpack
from .program import Program

Verdict = Literal["optimal", "infeasible", "unbounded", "time_limit", "breakdown"]

_VERDICTS: dict[str, Verdict] = {
    "Solved": "optimal",
    "AlmostSolved": "optimal",  # callers check what they use, so reduced accuracy is still worth having
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
    "MaxTime": "time_limit",
}


@dataclass(frozen=True)
class ConicResult:
    """A solver's unchecked verdict. For "infeasible" (z, y) is its certificate; for "unbounded" v is a ray."""

    verdict: Verdict
    v: Array
    z: list[Array]
    y: Array


class Clarabel:
    """A program's constraints in Clarabel's form, to be solved for any number of costs."""

    def __init__(self, program: Program) -> None:
        self.program, size = program, len(program.cost)
        orders = [(cone.degree, cone.order) for cone in program.cones if isinstance(cone, MatrixCone)]
        require_memory(
            sum(degree * order**3 for degree, order in orders), "this problem, for Clarabel,", 'use method="lifting"'
        )
        matrices, constants = [scipy.sparse.coo_array(program.E)], [program.f]
        for cone in program.cones:
            constant, matrix = cone.rows()
            rows, columns = np.nonzero(matrix)
            entries = (-matrix[rows, columns], (rows, cone.columns[columns]))
            matrices.append(scipy.sparse.coo_array(entries, shape=(len(matrix), size)))
            constants.append(constant)
        self.A, self.b = scipy.sparse.csc_matrix(scipy.sparse.vstack(matrices)), np.concatenate(constants)
        self.edges = np.cumsum([len(constant) for constant in constants])[:-1]

    def solve(self, cost: Array, deadline: Deadline) -> ConicResult:
        program, size = self.program, float(np.abs(cost).max()) or 1.0
        if deadline.expired:  # Clarabel would factor once before it looked at the clock
            return ConicResult("time_limit", np.zeros(len(cost)), [], np.zeros(0))
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.time_limit = False, 1, deadline.remaining
        settings.chordal_decomposition_enable = False  # its completed duals are too rough for certificates
        cones = [clarabel.ZeroConeT(len(program.f)), *(each for cone in program.cones for each in _cones(cone))]
        P = scipy.sparse.csc_matrix((len(cost), len(cost)))
        verdict: Verdict = "breakdown"
        v, duals = np.zeros(len(cost)), np.zeros(len(self.b))
        try:
            result = clarabel.DefaultSolver(P, cost / size, self.A, self.b, cones, settings).solve()
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # a Rust panic has no importable class
                raise
        else:
            if np.isfinite(result.x).all() and np.isfinite(result.z).all():
                verdict = _VERDICTS.get(str(result.status), "breakdown")
                v, duals = np.array(result.x), size * np.array(result.z)
        y, *parts = np.split(duals, self.edges)
        z = [_shaped(cone, part) for cone, part in zip(program.cones, parts, strict=True)]
        return ConicResult(verdict, v, z, -y)


def _cones(cone: Cone) -> list[object]:
    if isinstance(cone, MatrixCone):
        return [clarabel.PSDTriangleConeT(cone.order)] * (cone.degree // cone.order)
    return [(clarabel.SecondOrderConeT if isinstance(cone, Lorentz) else clarabel.NonnegativeConeT)(len(cone.constant))]


def _shaped(cone: Cone, dual: Array) -> Array:
    return unpack(dual.reshape(*cone.constant.shape[:-2], -1)) if isinstance(cone, MatrixCone) else dual
