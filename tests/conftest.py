import gc
import json
import os
import sys
from pathlib import Path

# Compilation is most of the suite's time, and this flag shortens it. Tests that start their own process with
# `shipped_environment` run the fully optimised code.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
os.environ.update(MPLBACKEND="Agg", MGLJAX_CACHE="")

import jax
import numpy as np
import pandas as pd
import pytest

import mgljax as mj

gc.set_threshold(100_000)  # tracing makes many small objects

REFERENCE = Path(__file__).parent / "reference"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Files that fit the same models share a worker, and so its traces."""
    for item in items:
        name = item.path.stem.removeprefix("test_")
        shared = name in ("cli", "diagnostics", "formulas", "storage", "notebooks", "paper_fits")
        item.add_marker(pytest.mark.xdist_group("fits" if shared else name))


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory, worker_id):
    """One cache for all workers and their subprocesses."""
    base = tmp_path_factory.getbasetemp()
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(
        (base if worker_id == "master" else base.parent) / "xla"
    )
    os.environ.update(JAX_COMPILATION_CACHE_DIR=folder, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="session")
def shipped_environment(compilation_cache):
    return {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}


@pytest.fixture(scope="session")
def fits():
    return json.loads((REFERENCE / "fits.json").read_text())


@pytest.fixture(scope="session")
def points():
    return json.loads((REFERENCE / "points.json").read_text())


@pytest.fixture(scope="session")
def shared_file():
    def find(name):
        path = Path(os.environ.get("MGLJAX_DATA", "missing")) / name
        if not path.is_file():
            pytest.skip(f"{name} may not be committed; set MGLJAX_DATA to a folder that holds it")
        return path

    return find


@pytest.fixture(scope="session")
def danish():
    return mj.datasets.danish(positive=True)


@pytest.fixture(scope="session")
def danish_u(danish):
    return mj.pseudo_obs(danish[["Building", "Contents"]], method="kernel", bandwidth=0.2)


@pytest.fixture(scope="session")
def earthquake(shared_file):
    shared_file("earth-model.csv")
    return mj.datasets.earthquake()


@pytest.fixture(scope="session")
def regression_d10(shared_file):
    table = pd.read_csv(shared_file("regression_d10.csv")).to_numpy()
    return table[:, :10], np.column_stack([np.ones(len(table)), table[:, 10:]])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
