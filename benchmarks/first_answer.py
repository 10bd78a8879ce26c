"""Time whole processes, from the prompt to the answer, and write the table of docs/speed.md.

Usage: python benchmarks/first_answer.py [PYTHON ...], with the interpreters of environments that have mgljax.
The earthquake data is downloaded once, unless MGLJAX_DATA names its folder.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from statistics import median

from report import DOCS, publish

UNIT = "import jax.numpy as j, pandas; j.zeros(1)"
ROUNDS = 3
FAMILIES = ["mgl", "survival_mgl", "mgl_ev", "survival_mgl_ev", "mgb2", "gumbel", "gaussian", "student_t"]
CLOSED_FORMS = ["clayton", "frank", "joe", "bb1", "bb6", "bb7", "bb8", "tawn"]
JOBS = {
    "The README's example, with its plot": re.findall(
        r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text(), re.S
    )[0],
    "`compare`, eight families, Danish pairs": f"""
import mgljax as mj
fires = mj.datasets.danish(positive=True)
print(mj.compare(mj.pseudo_obs(fires[["Building", "Contents"]]), families={FAMILIES}))
""",
    "The same with eight closed-form families more": f"""
import mgljax as mj
fires = mj.datasets.danish(positive=True)
print(mj.compare(mj.pseudo_obs(fires[["Building", "Contents"]]), families={FAMILIES + CLOSED_FORMS}))
""",
    "`fit_joint` on the earthquakes": """
import mgljax as mj
margins = ["glmga", "spliced(negative_binomial, gpd, threshold=20)"]
print(mj.fit_joint("survival_mgl", mj.datasets.earthquake()[["y1", "y2"]], margins).summary())
""",
}


def seconds(python: str, code: str, folder: str) -> float:
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"MGLJAX_CACHE": folder, "MPLBACKEND": "Agg"}
    start = time.perf_counter()
    subprocess.run([python, "-c", code], cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def one_round(python: str, code: str) -> list[float]:
    """The unit, and both runs in that unit. Each run lies between two timings of the unit."""
    with tempfile.TemporaryDirectory() as folder:
        before, first, between, second, after = (seconds(python, own, folder) for own in (UNIT, code, UNIT, code, UNIT))
    return [between, 2 * first / (before + between), 2 * second / (between + after)]


if __name__ == "__main__":
    rows = []
    for python in sys.argv[1:] or [sys.executable]:
        version = subprocess.check_output([python, "-c", "import jax; print(jax.__version__)"], text=True).strip()
        for job, code in JOBS.items():
            unit, first, second = map(median, zip(*(one_round(python, code) for _ in range(ROUNDS)), strict=True))
            rows.append([job, version, f"{unit:.2f} s", f"**{first:.1f}**", f"**{second:.1f}**"])
    publish("speed.md", "first", ["Job", "JAX", "Unit", "Empty cache", "Second run"], rows)
