import gc
import json
import os
import sys
from pathlib import Path

# Compilation is most of the suite's time, and this flag shortens it. Tests that start their own process with
# `shipped_environment` run the fully optimised code.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
os.environ.update(MPLBACKEND="Agg", MGLJAX_CACHE="", MGLJAX_QUIET="1")
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)

import numpy as np
import pandas as pd
import pytest

import mgljax as mj
from mgljax.copulas import _registry as families
from mgljax.margins import _registry as laws
from mgljax.runtime._tiers import afresh

gc.set_threshold(100_000)  # tracing makes many small objects

REFERENCE = Path(__file__).parent / "reference"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share a worker, and so its fixtures and traces."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    """Whether a kernel is interpreted or compiled must not depend on the tests that ran before."""
    with afresh():
        return (yield)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory, worker_id):
    """One cache for all workers and their subprocesses."""
    base = tmp_path_factory.getbasetemp()
    os.environ["MGLJAX_CACHE"] = str((base if worker_id == "master" else base.parent) / "cache")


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


@pytest.fixture(autouse=True)
def forget_registrations():
    tables = (families.REGISTRY, laws.REGISTRY, laws._SPELLINGS)
    before = [dict(table) for table in tables]
    yield
    for table, entries in zip(tables, before, strict=True):
        table.clear()
        table.update(entries)
