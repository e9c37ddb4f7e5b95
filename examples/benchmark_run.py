"""Compare two methods on three built-in models. Give `out` a folder of your own to keep the report."""

import tempfile

import sofdesign as sof

with tempfile.TemporaryDirectory() as folder:
    runs = sof.bench(["dc_motor", "stirred_reactor", "two_mass_spring"], methods=["lifting", "direct"], out=folder)

for run in runs:
    print(f"{run['plant']:16} {run['method']:8} {run['status']:7} abscissa {run['value']:7.3f} {run['seconds']:6.2f} s")
