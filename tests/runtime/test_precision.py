import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    "steps",
    [
        "reload(mgljax); reload(mgljax)",
        "reload(mgljax.runtime._precision); reload(mgljax)",
        "[sys.modules.pop(name) for name in list(sys.modules) if name.startswith('mgljax')]; import mgljax",
        "find_spec('jax'); reload(mgljax); find_spec('jax')",
    ],
)
def test_reloading_before_jax_loads_keeps_double_precision(steps):
    script = (
        "import sys, mgljax; from importlib import reload; from importlib.util import find_spec; "
        f"{steps}; assert 'jax' not in sys.modules; import jax; "
        "print(jax.numpy.result_type(float), [hook for hook in sys.meta_path if 'mgljax.' in type(hook).__module__])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "float64 []"
