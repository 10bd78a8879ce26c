"""Time whole processes with the defaults, from the prompt to the answer, and write the table of docs/speed.md.

Usage: MGLJAX_DATA=FOLDER python benchmarks/first_answer.py, where the folder holds dax15.csv.
"""

import compileall
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

from report import DOCS, publish

UNIT = "import jax.numpy as j, pandas; j.zeros(1)"
ROUNDS = 3
PACKAGE = DOCS.parent / "mgljax"
DANISH = PACKAGE / "datasets" / "danish.csv"
STOCKS = Path(os.environ.get("MGLJAX_DATA", ".")).resolve() / "dax15.csv"


class Job(NamedTuple):
    title: str
    code: str
    peer_code: str | None = None


JOBS = [
    Job(
        "The README's example, with its plot",
        re.findall(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text(), re.S)[0],
    ),
    Job(
        '`fit("auto")`, Danish pairs',
        """
import mgljax as mj
fires = mj.datasets.danish(positive=True)
print(mj.fit("auto", mj.pseudo_obs(fires[["Building", "Contents"]])).summary())
""",
        f"""
import pandas as pd, pyvinecopulib as pv
fires = pd.read_csv({str(DANISH)!r}).query("Building > 0 and Contents > 0")
print(pv.Bicop.from_data(pv.to_pseudo_obs(fires[["Building", "Contents"]].to_numpy())))
""",
    ),
    Job(
        "`compare_margins`, Contents",
        """
import mgljax as mj
print(mj.compare_margins(mj.datasets.danish(positive=True)["Contents"]))
""",
    ),
    Job(
        "`fit_vine`, six stocks",
        f"""
import mgljax as mj, pandas as pd
print(mj.fit_vine(pd.read_csv({str(STOCKS)!r}).iloc[:, :6]).summary())
""",
        f"""
import pandas as pd, pyvinecopulib as pv
print(pv.Vinecop.from_data(pd.read_csv({str(STOCKS)!r}).iloc[:, :6].to_numpy()))
""",
    ),
    Job(
        '`fit_joint("vine", three Danish lines, "auto").risk(0.995)`',
        """
import mgljax as mj
print(mj.fit_joint("vine", mj.datasets.danish()[["Building", "Contents", "Profits"]], "auto").risk(0.995))
""",
    ),
]


def seconds(code: str, folder: str) -> float:
    """Return the time of one process, whose cache and working folder are the given one."""
    unset = ("JAX_COMPILATION_CACHE_DIR", "MGLJAX_COMPILE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment |= {"MGLJAX_CACHE": folder, "MPLBACKEND": "Agg"}
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def one_round(job: Job) -> list[tuple[float, float]]:
    """Return the first run, the second and the peer's, in seconds and in units. The unit is timed around each."""
    timings = []
    with tempfile.TemporaryDirectory() as folder:
        unit_before = seconds(UNIT, folder)
        for code in filter(None, (job.code, job.code, job.peer_code)):
            elapsed = seconds(code, folder)
            unit_after = seconds(UNIT, folder)
            timings.append((elapsed, 2 * elapsed / (unit_before + unit_after)))
            unit_before = unit_after
    return timings


def table_row(job: Job) -> list[str]:
    """Return the job's medians over the rounds."""
    cells = []
    for timings in zip(*(one_round(job) for _ in range(ROUNDS)), strict=True):
        elapsed, units = map(median, zip(*timings, strict=True))
        cells.append(f"{elapsed:.1f} s (**{units:.1f}** units)")
    return [job.title, *cells, *([] if job.peer_code else ["none"])]


if __name__ == "__main__":
    if not STOCKS.is_file():
        sys.exit("Set MGLJAX_DATA to a folder that holds dax15.csv.")
    compileall.compile_dir(PACKAGE, quiet=1)  # This is what pip does on installing, and has done for JAX and pandas.
    header = ["Job, with the defaults", "Empty cache", "Again", "pyvinecopulib"]
    publish("speed.md", "first", header, list(map(table_row, JOBS)))
