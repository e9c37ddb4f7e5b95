"""Solve bilinear matrix inequalities written in CVXPY: importing this registers ``problem.solve(method="bmi")``.

The options are ``time_limit=60``, ``global_search=False`` and ``gap=1e-4``.

Examples
--------
>>> import cvxpy as cp
>>> import sofdesign.bmi
>>> x, y = cp.Variable(bounds=[0, 4]), cp.Variable(bounds=[0, 4])
>>> problem = cp.Problem(cp.Minimize(x + y), [x * y >= 1])
>>> round(problem.solve(method="bmi", global_search=True), 3), problem.status
(2.0, 'optimal')
"""

from .method import register as _register

__all__: list[str] = []

_register()
