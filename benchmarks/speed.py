"""Time every case beside its peer, and write the tables and the figure of docs/speed.md.

Usage: python benchmarks/speed.py [peers] [release] [cliffs] [scaling] [limits]

MGLJAX_OLDEST may name a Python with the oldest JAX, whose ratios are then shown too. The part "release" needs git
and MGLJAX_DATA.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from report import DOCS, publish

PEERS = [
    ("`fit_batch`, MGL, d = 10, per fit", "SciPy baseline", "batch 10"),
    ("`fit_batch`, MGL, d = 2, per fit", "SciPy baseline", "batch 2"),
    ("`study`, d = 10, per replicate, with sampling", "SciPy baseline, fit alone", "study"),
    ("`betaincinv`, per point", "SciPy", "inverse"),
    ("`betaincinv` with both shape gradients, per point", "TensorFlow Probability", "inverse_gradients"),
    ("`fit`, Danish data, Student t", "pyvinecopulib", "danish student_t"),
    ("`fit`, Danish data, Gumbel", "pyvinecopulib", "danish gumbel"),
    ("Survival MGL-EV `logpdf`, d = 6, per row", "`ExtremeValue` (autodiff)", "extreme_value_density"),
    ("`jit(grad(logpdf))`, a vine of five columns and five families, 1,000 rows", "", "vine_gradient"),
    ("`jit(grad(logpdf))`, a lognormal law, per row", "", "law_gradient"),
    ("`read_table`, a million rows of three numbers", "`pandas.read_csv`", "reading"),
    ("`copula_gof`, Danish data, 1,000 replicates", "", "bootstrap"),
    ("First MGL fit, with compilation (median of 3 processes)", "", "first_fit"),
    ("The paper's three studies, with compilation", "", "whole_paper"),
]
RELEASE = "456b857"
SINCE_RELEASE = {
    "Survival MGL-EV regression, d = 10, warm": "extreme_value_fit",
    "`student_t_full` on 15 stocks, first call": "full_matrix",
}
SCALING = {
    "n, at d = 2": [(rows, (rows, 2, 1)) for rows in (10**3, 10**4, 10**5, 10**6, 10**7)],
    "d, at n = 1000": [(dim, (1000, dim, 1)) for dim in (2, 10, 100, 1000)],
    "replicates, at n = 1000 and d = 2": [(count, (1000, 2, count)) for count in (10**3, 10**4, 10**5)],
}


def measure(case: str, python: str = sys.executable, **settings: str) -> tuple[Any, float]:
    """The case's result and its process's peak memory, with no compilation cache."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"MGLJAX_CACHE": "", "MGLJAX_QUIET": "1"} | settings
    output = json.loads(
        subprocess.check_output(
            [python, Path(__file__).with_name("cases.py"), *case.split()], env=environment
        ).splitlines()[-1]
    )
    print(f"{case}: done on {output['device']}", file=sys.stderr)
    return output["result"], output["memory"]


def duration(seconds: float) -> str:
    if np.isnan(seconds):
        return ""
    scale, unit = next(
        (scale, unit)
        for scale, unit in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"), (0, ""))
        if seconds >= scale
    )
    return f"{seconds / scale:.3g} {unit}" if scale else "0 s"


def peers() -> None:
    rows, ratios, oldest = [], {}, os.environ.get("MGLJAX_OLDEST")
    for label, peer, case in PEERS:
        # A cold start happens once per process, so its median takes several.
        runs = sorted((measure(case) for _ in range(3 if case == "first_fit" else 1)), key=lambda run: run[0]["ours"])
        result, memory = runs[len(runs) // 2]
        times = {"peer": np.nan, "compile": np.nan} | result
        if peer:
            ratios[f"{label}\nagainst {peer}".replace("`", "")] = times["peer"] / times["ours"]
        ratio, cores = (
            f"**{times['peer'] / times['ours']:.3g}x**" if peer else "",
            f"{times['cores']:.1f}" if "cores" in times else "",
        )
        old = measure(case, oldest)[0] if oldest and peer and case != "extreme_value_density" else None
        rows.append(
            [
                label,
                duration(times["ours"]),
                peer,
                duration(times["peer"]),
                ratio,
                f"{old['peer'] / old['ours']:.3g}x" if old else "",
                duration(times["compile"]),
                cores,
                f"{memory / 1e6:,.0f} MB",
            ]
        )
    header = ["Case", "mgljax", "Peer", "Its time", "Ratio", "On the oldest JAX", "Compilation", "Cores busy"]
    header.append("Peak memory")
    if not oldest:
        unmeasured = header.index("On the oldest JAX")
        for row in (header, *rows):
            del row[unmeasured]
    publish("speed.md", "peers", header, rows)
    draw(ratios)
    found = [measure("refused_options", python)[0] for python in filter(None, (sys.executable, oldest))]
    rows = [[version, ", ".join(f"`{name}`" for name in names) or "None"] for version, *names in found]
    publish("speed.md", "options", ["JAX", "Compiler options that it does not accept"], rows)


def release() -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "mgljax"], cwd=DOCS.parent)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        times = {
            label: (measure(case)[0]["ours"], measure(case, PYTHONPATH=folder)[0]["ours"])
            for label, case in SINCE_RELEASE.items()
        }
    rows = [[label, duration(ours), duration(old), f"**{old / ours:.3g}x**"] for label, (ours, old) in times.items()]
    publish("speed.md", "release", ["Case", "Now", "Version 0.1.0", "Ratio"], rows)


def draw(ratios: dict[str, float]) -> None:
    figure, ax = plt.subplots(figsize=(8, 4.6), layout="constrained")
    ax.bar_label(
        ax.barh(list(ratios)[::-1], np.array(list(ratios.values())[::-1]) - 1, left=1),
        [f"{ratio:.3g}x" for ratio in ratios.values()][::-1],
        padding=3,
    )
    ax.set(
        xscale="log",
        xlabel="times faster than the peer",
        xlim=(min(1, 0.35 * min(ratios.values())), 2 * max(ratios.values())),
    )
    ax.tick_params(axis="y", labelsize=8)
    figure.savefig(DOCS / "figures" / "speed.png", dpi=110)


def cliffs() -> None:
    publish(
        "speed.md",
        "cliffs",
        ["Data", "Time, relative to the paper's design"],
        [[name, f"{ratio:.2f}"] for name, ratio in measure("cliffs")[0].items()],
    )


def scaling() -> None:
    rows = []
    for label, cases in SCALING.items():
        for size, arguments in cases:
            result, memory = measure(f"scaling {' '.join(map(str, arguments))}")
            rows.append(
                [
                    label,
                    f"{size:,}",
                    duration(result["ours"]),
                    duration(result["ours"] / size),
                    f"{memory / 1e6:,.0f} MB",
                ]
            )
    publish("speed.md", "scaling", ["What grows", "Size", "Time", "Per unit", "Peak memory"], rows)


def limits() -> None:
    found = measure("limits")[0]
    peak = found.pop("peak")
    rows = [
        [name, f"{count:,.0f}", duration(time), f"{count / time / 1e9:.1f}", f"{count / time / peak:.0%}"]
        for name, (count, time) in found.items()
    ]
    header = ["Kernel", "Operations per element", "Time per element", "GFLOP/s", "Share of the limit"]
    publish("speed.md", "limits", header, [["The limit: a matrix product", "", "", f"{peak / 1e9:.1f}", "100%"], *rows])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, release, cliffs, scaling, limits)}
    for name in sys.argv[1:] or parts:
        parts[name]()
