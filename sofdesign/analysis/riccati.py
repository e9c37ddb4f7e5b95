"""What one or two Riccati equations give: the best state feedback, and the best H2 and H-infinity controllers.

They only suggest scales and starts, so nothing here is a claim. Each raises LinAlgError where it has no answer.
The formulas are in Zhou, Doyle and Glover, "Robust and Optimal Control" (1996), chapters 14, 17 and 21.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
import scipy

from .._base import EPSILON, Array, Deadline
from ..plant.loop import Loop
from ..plant.scaling import reached
from .hinf import bilinear
from .peaks import Response
from .region import stability_edge
from .rounding import ROUNDING_MARGIN
from .spectrum import eigenvalues

# An equation takes seconds above this order, and cannot be interrupted.
MOST_RICCATI_STATES = 100
# The search for the least H-infinity level tries at most this many.
MOST_LEVELS = 30


def _solution(loop: Loop, B: Array, D: Array, penalty: Array | float = 0.0) -> tuple[Array, Array]:
    """Return X and F for the cost |C1 x + D v|^2 + v' penalty v, where the inputs v enter through B."""
    R, S = D.T @ D + penalty, D.T @ loop.C1
    inverse, sizes = np.linalg.inv(R), np.abs(D.T) @ np.abs(loop.C1)
    A = _denoised(loop.A - B @ inverse @ S, np.abs(B) @ np.abs(inverse) @ sizes)
    Q = _denoised(loop.C1.T @ loop.C1 - S.T @ inverse @ S, sizes.T @ np.abs(inverse) @ sizes)
    T = _costly(A, Q, loop.discrete)
    X, Q = np.zeros_like(A), T.T @ Q @ T
    if T.size:
        solve = scipy.linalg.solve_discrete_are if loop.discrete else scipy.linalg.solve_continuous_are
        try:
            X = T @ solve(T.T @ A @ T, T.T @ B, (Q + Q.T) / 2, (R + R.T) / 2) @ T.T
        except ValueError as error:
            raise np.linalg.LinAlgError(str(error)) from error
    F = -np.linalg.solve(R + B.T @ X @ B, S + B.T @ X @ loop.A) if loop.discrete else -inverse @ (S + B.T @ X)
    poles = eigenvalues(loop.A + B @ F)
    if not stability_edge(loop.discrete).excess(poles).max() < -EPSILON * np.abs(poles).max():
        raise np.linalg.LinAlgError("the Riccati equation has no stabilising solution")
    return X, F


def _denoised(difference: Array, terms: Array) -> Array:
    return np.where(np.abs(difference) > ROUNDING_MARGIN * terms, difference, 0.0)


def _costly(A: Array, Q: Array, discrete: bool) -> Array:
    """Return a basis that leaves out the stable modes which the cost never sees.

    X vanishes on them, and a slow one, such as a weight's, would put the Hamiltonian's eigenvalues near the boundary.
    """
    seen = reached(A.T, Q)
    basis = np.eye(len(A))
    if seen.all():
        return basis
    _, vectors, stable = scipy.linalg.schur(A[np.ix_(~seen, ~seen)], sort="iuc" if discrete else "lhp")
    return np.hstack((basis[:, seen], basis[:, ~seen] @ vectors[:, stable:]))


def state_feedback(loop: Loop) -> Array:
    """Return the F of least H2 norm for u = F x."""
    return _solution(loop, loop.B, loop.D12)[1]


def regularised(loop: Loop, size: float, rate: float, *, always: bool = False) -> Loop:
    """If the best state feedback is singular, add costs on u and y, which have natural units.

    They are `size` times the plant's own gain from u to z at the speed `rate`.
    """
    with suppress(np.linalg.LinAlgError):
        if not always and np.isfinite(state_feedback(loop)).all():
            return loop
    n, ny, nu = len(loop.A), len(loop.C), loop.B.shape[1]
    own = loop.C1 @ np.linalg.solve((loop.discrete + rate * np.exp(1.2j)) * np.eye(n) - loop.A, loop.B) + loop.D12
    weight = size * (np.linalg.norm(own) or 1.0)
    return loop._replace(
        C1=np.vstack((loop.C1, weight * loop.C, np.zeros((nu, n)))),
        D12=np.vstack((loop.D12, np.zeros((ny, nu)), weight * np.eye(nu))),
        D11=np.pad(loop.D11, ((0, ny + nu), (0, 0))),
    )


def h2_controller(loop: Loop) -> Array:
    """Return the LQG controller, as [[Ac, Bc], [Cc, Dc]], for a regular loop with D = 0."""
    A, B, C, _, B1, _, D11, D12, D21, discrete = loop
    (X, F), (Y, L) = _solution(loop, B, D12), _solution(loop.dual(), C.T, D21.T)
    direct = np.zeros((len(F), len(C)))
    if discrete:
        on_w = -np.linalg.solve(D12.T @ D12 + B.T @ X @ B, B.T @ X @ B1 + D12.T @ D11)
        direct = np.linalg.solve(D21 @ D21.T + C @ Y @ C.T, C @ Y @ F.T + D21 @ on_w.T).T
    Bc = B @ direct - L.T
    return np.block([[A + B @ F - Bc @ C, Bc], [F - direct @ C, direct]])


def hinf_controller(loop: Loop, accuracy: float, deadline: Deadline) -> Array:
    """Return a central controller whose level is within the share `accuracy` of the least one that holds up."""
    if loop.discrete:
        # The map to continuous time keeps the norm, and gives the plant a feedthrough.
        image, nz, nw = _mapped(loop.system(), len(loop.A), 1), *loop.D11.shape
        n, sides = len(loop.A), np.s_[len(loop.A) + nz :, len(loop.A) + nw :]
        K = hinf_controller(Loop.of_system(image, n, nz, nw)._replace(D=None), accuracy, deadline)
        return _mapped(around(K, image[sides]), n, -1)
    augmented, best = loop.with_states(len(loop.A)), h2_controller(loop)
    low, high = 0.0, _norm(augmented, best)
    plain, into, out_of = _normalised(loop)
    for _ in range(MOST_LEVELS):
        if not (1 + accuracy) * low < high < math.inf or deadline.expired:
            break
        level = math.sqrt(low * high) if low else high / 3
        try:
            K = into @ _central(plain, level) @ out_of
            reached = _norm(augmented, K)
        except np.linalg.LinAlgError:
            reached = math.inf
        if reached < high:
            best, high = K, reached
        if not reached < level * (1 + accuracy / 2):
            low = level
    return best


def around(K: Array, D: Array | None) -> Array:
    """Return the controller that does on a plant with the feedthrough D what K does on the plant without."""
    if D is None:
        return K
    return np.linalg.solve(np.eye(len(K)) + K @ np.pad(D, (len(K) - D.shape[1], 0)), K)


def _norm(loop: Loop, K: Array) -> float:
    response = Response(loop.closed(K))
    peaks = response.peaks() if response.poles.real.max() < 0 else None
    return math.inf if peaks is None else float(response.singular_values(peaks)[0].max())


def _mapped(system: Array, n: int, way: int) -> Array:
    """Map [[A, B], [C, D]] to continuous time by z = (1 + s) / (1 - s); with way = -1, back again."""
    A, B, C, D = bilinear(way * system[:n, :n], system[:n, n:], way * system[n:, :n], system[n:, n:])
    return np.block([[way * A, B], [way * C, D]])


def _normalised(loop: Loop) -> tuple[Loop, Array, Array]:
    """Change the signals so that D12 = [0; I] and D21 = [0, I]. Return the factors that take a controller back."""
    factors = []
    for _ in range(2):
        Q, R = np.linalg.qr(loop.D12, mode="complete")
        nu = R.shape[1]
        turn, into = np.roll(Q, -nu, axis=1).T, np.linalg.inv(R[:nu])
        loop = loop._replace(B=loop.B @ into, C1=turn @ loop.C1, D11=turn @ loop.D11, D12=turn @ loop.D12 @ into).dual()
        factors.append(scipy.linalg.block_diag(np.eye(len(loop.A)), into))
    return loop, factors[0], factors[1].T


def _central(loop: Loop, level: float) -> Array:
    """Return the controller of Glover and Doyle (1988). The caller must check that it meets the level."""
    (nz, nw), nu, ny = loop.D11.shape, loop.B.shape[1], len(loop.C)
    (X, F), (Y, L) = (
        _solution(
            side,
            np.hstack((side.B1, side.B)),
            np.hstack((side.D11, side.D12)),
            np.diag(np.r_[[-(level**2)] * w, [0] * u]),
        )
        for side, w, u in ((loop, nw, nu), (loop.dual(), nz, ny))
    )
    (corner, right), (below, inner) = (np.hsplit(rows, [nw - ny]) for rows in np.vsplit(loop.D11, [nz - nu]))
    direct = -inner - below @ corner.T @ np.linalg.solve(level**2 * np.eye(nz - nu) - corner @ corner.T, right)
    seen = loop.C + F[nw - ny : nw]
    Bc = np.linalg.solve(np.eye(len(X)) - Y @ X / level**2, (loop.B + L[nz - nu : nz].T) @ direct - L[nz:].T)
    return np.block([[loop.A + np.hstack((loop.B1, loop.B)) @ F - Bc @ seen, Bc], [F[nw:] - direct @ seen, direct]])
