"""The plant, checked once at entry."""

import copy
import math
import numbers
from collections.abc import Sequence
from typing import Any, ClassVar, Self, cast

import numpy as np
import scipy

from .._base import Array, TooLargeError, real_array
from .model import Model
from .rational import Rounded
from .realisation import state_space

Matrix = Any  # a dense array or a scipy.sparse array
MATRIX_NAMES = ("A", "B", "C", "D", "B1", "C1", "D11", "D12", "D21")
# The signals along each matrix's rows and columns.
_SHAPES = dict(zip(MATRIX_NAMES, ("xx", "xu", "yx", "yu", "xw", "zx", "zw", "zu", "yw"), strict=True))
_MEANINGS = {"x": "state", "u": "control", "y": "measurement", "w": "disturbance", "z": "performance output"}
# The final check cannot be cut short, and on this many small plants it takes seconds.
MOST_PLANTS = 2000
# Sample times that agree to this share differ only by rounding.
SAME_PERIOD = 1e-9


def dense(matrix: Matrix) -> Array:
    return cast(Array, matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)


class Plant:
    """A linear plant, to be closed by u = +K y.

    ::

        dx/dt = A x  + B1 w  + B u        (x[k+1] in discrete time)
            z = C1 x + D11 w + D12 u
            y = C x  + D21 w + D u

    Parameters
    ----------
    A, B, C, D : array or sparse matrix
        A flat B is one column and a flat C one row. Omitted D matrices are zero.
    B1, C1, D11, D12, D21 : array or sparse matrix, optional
        The performance channel from w to z, which H2 and H-infinity goals need.
    dt : float or True
        0 for continuous time, else the sample time; True means discrete with a period of 1.
    name : str, optional
    labels : dict, optional
        Signal names, as lists under any of the keys "u", "y", "w" and "z".

    Examples
    --------
    >>> Plant([[0, 1], [2, -1]], [0, 1], [1, 0], name="pendulum")
    Plant('pendulum', nx=2, nu=1, ny=1)
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    B1: Matrix
    C1: Matrix
    D11: Matrix
    D12: Matrix
    D21: Matrix
    _saved_as: ClassVar[str] = ""
    _rounded: Rounded | None = None  # set if A, B, C and D only stand for a transfer matrix
    _notes: tuple[str, ...] = ()  # what was done to it on reading
    _scenario: Any = None  # the `Scenario`, if it is one plant of an uncertain one
    _model = Model()
    _kinds: ClassVar[dict[str, type["Plant"]]] = {}  # those with a `_record` of their own, by the key that holds it

    def __init_subclass__(cls, saved_as: str | None = None) -> None:
        if saved_as:
            cls._saved_as, Plant._kinds[saved_as] = saved_as, cls

    def __init__(
        self,
        A: Matrix,
        B: Matrix,
        C: Matrix,
        D: Matrix = None,
        *,
        B1: Matrix = None,
        C1: Matrix = None,
        D11: Matrix = None,
        D12: Matrix = None,
        D21: Matrix = None,
        dt: float | None = 0,
        name: str | None = None,
        labels: dict[str, Sequence[str]] | None = None,
    ) -> None:
        if name is not None and not isinstance(name, str):
            raise TypeError(f"name must be a string, not {type(name).__name__}")
        self.dt, self.name = _sample_time(dt), name
        sizes: dict[str, int] = {}
        for key, value in zip(MATRIX_NAMES, (A, B, C, D, B1, C1, D11, D12, D21), strict=True):
            setattr(self, key, _matrix(key, value, sizes))
        self.nx, self.nu, self.ny, self.nw, self.nz = (sizes.get(signal, 0) for signal in "xuywz")
        self._labels = {signal: tuple(map(str, names)) for signal, names in (labels or {}).items()}
        for signal, names in self._labels.items():
            if signal not in ("u", "y", "w", "z") or len(names) != sizes.get(signal, 0):
                raise ValueError(f'labels[{signal!r}] must name each entry of one of "u", "y", "w" and "z"')

    @classmethod
    def from_system(cls, sys: Any, nmeas: int | None = None, ncon: int | None = None) -> "Plant":
        """Make a plant from a python-control state-space system or transfer function.

        The last `nmeas` outputs are y and the last `ncon` inputs are u, as in ``control.hinfsyn``; the others
        are z and w. By default every output is measured and every input is a control.
        """
        system, n, mark = state_space(sys)
        (A, B), (C, D) = (np.hsplit(rows, [n]) for rows in np.vsplit(system, [n]))
        if not n:
            raise ValueError("sys is a constant gain with no poles; a plant needs at least one state")
        nw, nz = _leading("ncon", ncon, D.shape[1], "inputs"), _leading("nmeas", nmeas, D.shape[0], "outputs")
        channel = {"B1": B[:, :nw], "C1": C[:nz], "D11": D[:nz, :nw], "D12": D[:nz, nw:], "D21": D[nz:, :nw]}
        inputs, outputs = sys.input_labels, sys.output_labels
        plant = cls(
            *(A, B[:, nw:], C[nz:], D[nz:, nw:]),
            **{key: matrix for key, matrix in channel.items() if matrix.size},
            dt=sys.dt,
            name=None if sys.name.startswith("sys[") else sys.name,
            labels={"w": inputs[:nw], "u": inputs[nw:], "z": outputs[:nz], "y": outputs[nz:]},
        )
        if mark is not None and mark.exact is not None:
            mark = Rounded(np.delete(np.delete(mark.exact, np.s_[n : n + nz], axis=0), np.s_[n : n + nw], axis=1))
        plant._rounded = mark
        return plant

    def labels(self, signal: str) -> list[str]:
        """Return the names of the entries of "u", "y", "w" or "z"."""
        return list(self._labels.get(signal) or (f"{signal}[{i}]" for i in range(getattr(self, f"n{signal}"))))

    def _replace(self, **changes: Any) -> "Plant":
        arguments = {key: getattr(self, key) for key in (*MATRIX_NAMES, "dt", "name")}
        arguments["labels"] = {signal: self._labels[signal] for signal in "uy" if signal in self._labels}
        plant = Plant(**arguments | changes)
        plant._rounded = None if changes.keys() & {"A", "B", "C", "D"} else self._rounded
        plant._scenario, plant._notes, plant._model = self._scenario, self._notes, Model(self._model.uses)
        return plant

    @property
    def _has_channel(self) -> bool:
        return bool(self.nw and self.nz)

    @property
    def _tracked(self) -> int:
        """The number of outputs that are fed back."""
        return self.ny

    def _record(self) -> dict[str, Any]:
        """Return what a kind of plant is saved as, in place of its matrices."""
        raise NotImplementedError

    @classmethod
    def _restore(cls, record: dict[str, Any], dt: float, name: str | None) -> Self:
        raise NotImplementedError

    def _sizes(self) -> tuple[dict[str, int], list[str]]:
        """Return what there is to count, by its name, and what else to say of it."""
        return {"state": self.nx, "control": self.nu, "measurement": self.ny}, list(self._notes)

    def __repr__(self) -> str:
        parts = [] if self.name is None else [repr(self.name)]
        parts += [f"n{signal}={size}" for signal in "xuywz" if (size := getattr(self, f"n{signal}"))]
        return f"Plant({', '.join(parts + ([f'dt={self.dt}'] if self.dt else []))})"


def _sample_time(dt: object) -> float:
    if dt is None or isinstance(dt, bool | np.bool_):
        return True if dt else 0
    if not isinstance(dt, numbers.Real):
        raise TypeError(f"dt must be a number or True, not {dt!r}")
    if not 0 <= float(dt) < math.inf:
        raise ValueError(f"dt must be 0 for continuous time or a positive sample time, not {dt}")
    return float(dt) or 0


def _leading(name: str, count: int | None, total: int, kind: str) -> int:
    if count is None:
        return 0
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or not 1 <= count <= total:
        raise ValueError(f"{name} must be a whole number from 1 to the system's {total} {kind}, not {count!r}")
    return total - int(count)


def _matrix(key: str, value: Matrix, sizes: dict[str, int]) -> Matrix:
    """Check one matrix against the signal sizes seen so far, and record the sizes that it settles."""
    signals = _SHAPES[key]
    if value is None and key in ("A", "B", "C"):
        raise TypeError(f"{key} must be a matrix, not None")
    if key[0] == "D":
        missing = [{"w": "B1", "z": "C1"}[signal] for signal in signals if signal not in sizes]
        if missing and value is not None:
            raise ValueError(f"{key} is given without {missing[0]}; give {missing[0]} too, even if it is zero")
        if not missing and (value is None or (isinstance(value, numbers.Real) and value == 0)):
            shape = tuple(sizes[signal] for signal in signals)
            value = scipy.sparse.csr_array(shape) if math.prod(shape) > 1e6 else np.zeros(shape)
    if value is None:
        return None
    if scipy.sparse.issparse(value) and value.ndim == 2:
        matrix = scipy.sparse.csr_array(value, copy=True)
        matrix.data = real_array(key, matrix.data)
    else:
        matrix = _oriented(real_array(key, value), *(sizes.get(signal) for signal in signals))
        matrix.flags.writeable = False
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{key} must be a matrix and not empty, but has shape {matrix.shape}")
    if key == "A" and matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"A must be square, but has shape {matrix.shape}")
    for signal, axis, size in zip(signals, ("row", "column"), matrix.shape, strict=True):
        if sizes.setdefault(signal, size) != size:
            raise ValueError(
                f"{key} must have one {axis} for each {_MEANINGS[signal]}, that is {sizes[signal]}, "
                f"but has shape {matrix.shape}"
            )
    return matrix


def _oriented(array: Array, rows: int | None, columns: int | None) -> Array:
    """Read a number or a flat vector in the one orientation that can fit."""
    if array.ndim > 1:
        return array
    is_column = rows == array.size or (rows is None and columns == 1)
    return array.reshape((-1, 1) if is_column and array.size else (1, -1))


def as_plant(plant: object, name: str = "plant") -> Plant:
    """Accept a Plant, a python-control system, or a tuple (A, B, C) or (A, B, C, D)."""
    if isinstance(plant, Plant):
        return plant
    if hasattr(type(plant), "_nominal"):  # an uncertain plant starts as the one in the middle of its box
        return cast(Plant, plant._nominal)  # type: ignore[attr-defined]
    if isinstance(plant, tuple):
        if len(plant) not in (3, 4):
            raise ValueError(f"{name} as a tuple must be (A, B, C) or (A, B, C, D), but has {len(plant)} items")
        return Plant(*plant)
    if hasattr(plant, "omega"):
        raise TypeError(f"{name} is frequency-response data; give it as sofdesign.Process(data)")
    if hasattr(plant, "input_labels"):
        return Plant.from_system(plant)
    hint = "; load a model with sofdesign.compleib.load(name)" if isinstance(plant, str) else ""
    raise TypeError(
        f"{name} must be a Plant, a python-control system or a tuple (A, B, C), not {type(plant).__name__}{hint}"
    )


def as_plants(plants: object) -> list[Plant]:
    """Accept one plant, or a list of plants that one controller is to serve."""
    whole = isinstance(plants, tuple) and all(isinstance(p, Plant) or hasattr(type(p), "_nominal") for p in plants)
    many = isinstance(plants, list) or whole
    if not many or not isinstance(plants, Sequence):
        return [as_plant(plants)]
    if not plants:
        raise ValueError("plant is an empty list; give at least one plant")
    require_few(len(plants))
    return with_period([as_plant(plant, f"plant[{i}]") for i, plant in enumerate(plants)])


def with_period(plants: list[Plant]) -> list[Plant]:
    """Give a first plant with dt=True the others' dt=1.0, since controllers are matched against it."""
    if plants[0].dt is not True or not any(plant.dt == 1 and plant.dt is not True for plant in plants):
        return plants
    first = copy.copy(plants[0])
    first.dt = 1.0
    return [first, *plants[1:]]


def require_few(count: int) -> None:
    if count > MOST_PLANTS:
        raise TooLargeError(
            f"a request is limited to {MOST_PLANTS:,} plants, not {count:,}; keep the extreme ones, or use Uncertain"
        )


def same_period(one: float, other: float) -> bool:
    """Compare two sample times but for rounding. True counts as the period of 1 that it is computed with."""
    return math.isclose(one, other, rel_tol=SAME_PERIOD)


def require_sampled_alike(name: str, given: float | None, dt: float, hint: str = "") -> None:
    """A discrete system with dt=True has no period of its own, and so suits any. One with dt=1.0 does not."""
    if given is not None and not (given and dt if given is True or dt is True else same_period(given, dt)):
        raise ValueError(f"{name} has sample time dt={given}, but the plant has dt={dt}; sample them alike{hint}")


def require_alike(plants: Sequence[Plant]) -> None:
    """Check that one controller can be connected to all these plants."""
    first = plants[0]
    for i, plant in enumerate(plants):
        if (plant.nu, plant.ny) != (first.nu, first.ny):
            raise ValueError(
                f"plant {i} has {plant.nu} controls and {plant.ny} measurements, but plant 0 has {first.nu} and "
                f"{first.ny}; one controller needs the same signals on every plant"
            )
        if not same_period(plant.dt, first.dt):
            raise ValueError(
                f"plant {i} has sample time dt={plant.dt}, but plant 0 has dt={first.dt}; "
                "sample every plant at the controller's rate"
            )
