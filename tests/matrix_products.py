"""An accelerator rounds the factors of a float32 matrix product to 10 bits, unless the product names its precision.

The programs are scanned as lowered for CUDA, since a trace hides the formulas of the package's own primitives.
"""

import jax
import numpy as np


def imprecise_products(function, *arguments):
    in_float32 = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), arguments)
    lines = jax.jit(function).trace(*in_float32).lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [line for line in lines if "stablehlo.dot" in line or "stablehlo.convolution" in line]
    return [line for line in products if "f32" in line and "precision = [HIGHEST, HIGHEST]" not in line]
