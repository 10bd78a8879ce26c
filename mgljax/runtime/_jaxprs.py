"""This module names the parts of a jaxpr, which is JAX's record of a traced function.

A jaxpr is a list of equations, each of which applies one primitive operation to variables and literals. The
interpreter and the rewrites for XLA both read such lists. JAX does not promise these classes' attributes, so they are
typed as Any, under names that say what they are.
"""

from typing import Any, TypeAlias

# A jaxpr, either open or "closed", that is, together with the values of its constants.
Jaxpr: TypeAlias = Any
Equation: TypeAlias = Any
# An equation's input or output: a variable or a literal.
Atom: TypeAlias = Any
# The shape and dtype of an atom, which JAX calls its "aval".
ArrayType: TypeAlias = Any
# What an atom stands for while a jaxpr is evaluated: a tracer, an array or a Python number.
Value: TypeAlias = Any
# An equation's static options by name, such as the axes of a sum.
Parameters: TypeAlias = dict[str, Any]
# The result of ``jax.jit(function).trace(...)``, which holds a jaxpr and the structure of its results.
Traced: TypeAlias = Any

# These primitives only call another jaxpr. Their derivative rules no longer matter once a trace is complete.
CALLS = ("jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")

_SCATTER_PARAMETERS = "update_jaxpr update_consts dimension_numbers indices_are_sorted unique_indices mode"
# These are the parameters that the interpreter and the rewrites allow for. Any other of JAX's primitives has none.
_PARAMETER_NAMES = {
    **dict.fromkeys(("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"), "axes"),
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin"), "axis reverse"),
    **dict.fromkeys(("argmax", "argmin"), "axes index_dtype"),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul"), _SCATTER_PARAMETERS),
    "bitcast_convert_type": "new_dtype",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "cond": "branches",
    "convert_element_type": "new_dtype weak_type",
    "custom_linear_solve": "const_lengths jaxprs",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "gather": "dimension_numbers slice_sizes unique_indices indices_are_sorted mode fill_value",
    "integer_pow": "y",
    "iota": "dtype shape dimension",
    "pad": "padding_config",
    "random_split": "shape",
    "random_wrap": "impl",
    "reshape": "new_sizes",
    "rev": "dimensions",
    "round": "rounding_method",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
    "slice": "start_indices limit_indices strides",
    "sort": "dimension is_stable num_keys",
    "split": "sizes axis",
    "squeeze": "dimensions",
    "stack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "unstack": "axis",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
}
# These say where a result lies among the devices, and change no value.
_PLACEMENT_PARAMETERS = frozenset(("sharding", "out_sharding"))
_KNOWN_PARAMETERS = {name: _PLACEMENT_PARAMETERS.union(names.split()) for name, names in _PARAMETER_NAMES.items()}
# The names of the package's own primitives begin with this.
PACKAGE_PREFIX = "mgljax_"


def sets_unknown_parameter(name: str, parameters: Parameters) -> bool:
    """Return whether a primitive is given a parameter that is not allowed for, and so may have another meaning."""
    if name.startswith(PACKAGE_PREFIX):
        return False
    known = _KNOWN_PARAMETERS.get(name, _PLACEMENT_PARAMETERS)
    return any(parameters[parameter] is not None for parameter in parameters.keys() - known)


def open_jaxpr(program: Jaxpr) -> Jaxpr:
    """Return the jaxpr that holds the equations, whether the given one is open or closed."""
    return getattr(program, "jaxpr", program)


def called_jaxpr(equation: Equation) -> Jaxpr:
    """Return the jaxpr that an equation calls. Its primitive must be one of ``CALLS``."""
    return equation.params["call_jaxpr" if "call_jaxpr" in equation.params else "jaxpr"]
