"""This module turns a function into a program, compiled by XLA or translated for NumPy.

A program is for one ``Signature``. It is made once per process, whichever threads ask for it, and is kept on disk
between processes. Row kernels, fused programs and the interpreter all get theirs here.
"""

import operator
import os
import pickle
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from ..base._types import PyTree
from ._cache import has_entry, read_entry, usable_folder, write_entry
from ._cache_keys import entry_key, names_describe_code, program_name
from ._collector import collector_paused
from ._compact_arrays import ROWS, Shape, Unsupported
from ._forks import require_backend_threads
from ._host_programs import HostProgram
from ._interpreter import translate
from ._jaxprs import Traced
from ._placement import Processor, computing_on, default_processor, host_processor
from ._progress import announced
from ._settings import as_compiled, result_settings
from ._sharding import without_mesh
from ._threads import in_threads

Program = TypeVar("Program")
# A row function is written in JAX. Its arrays have the rows on their last axis, and it treats each row alone.
RowFunction: TypeAlias = Callable[..., PyTree]
# A function's static arguments come before its arrays. They are hashable, and each value gets a program of its own.
Static: TypeAlias = tuple[Any, ...]
# The compiler's options are pairs of a name and a value, since a dict could not be part of a key.
Option: TypeAlias = tuple[str, str | int | bool]
Options: TypeAlias = tuple[Option, ...]
# A compilation makes or loads one compiled program. A task is a key, and a call that lists a kernel's compilations.
Compilation: TypeAlias = Callable[[], object]
Task: TypeAlias = tuple[Hashable, Callable[[], list[Compilation]]]

# With these a program compiles faster, and runs several times slower.
QUICK_TO_COMPILE: Options = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 0))
# The rest are for work that is already shared among threads: splitting each small loop again would only add waits.
_WIDE_VECTORS_IN_ONE_THREAD: Options = (("xla_cpu_prefer_vector_width", 512), ("xla_cpu_multi_thread_eigen", False))
# The second pass would turn a loop over blocks into one function, whose inner loops are not vectorised.
_SKIPPED_PASSES = "cpu-parallel-task-assigner,small-while-loop-hoisting"
ONE_CORE: Options = (*_WIDE_VECTORS_IN_ONE_THREAD, ("xla_disable_hlo_passes", _SKIPPED_PASSES))
# The algebraic simplifier would undo ``in_one_loop``, which is then correct but slower.
SHARED_LOOPS: Options = (*_WIDE_VECTORS_IN_ONE_THREAD, ("xla_disable_hlo_passes", f"{_SKIPPED_PASSES},algsimp"))

# These further threads keep the cores busy while some tasks wait for a program that another is compiling.
_SPARE_THREADS = 2


class Signature(NamedTuple):
    """This is the call ``function(*static, *arguments)``, for arguments of one structure, shape and type.

    Attributes:
        function: A JAX function.
        static: Its static arguments.
        structure: The tree structure of the tuple of its other arguments.
        leaves: The shape and dtype of each array in them.
        settings: The JAX settings that change its results; see ``result_settings``.
    """

    function: Callable[..., PyTree]
    static: Static
    structure: PyTree
    leaves: tuple[tuple[Shape, np.dtype[Any]], ...]
    settings: tuple[bool, bool]

    @classmethod
    def of(cls, function: Callable[..., PyTree], static: Static, arguments: tuple[PyTree, ...]) -> "Signature":
        """Return the signature of a call with these arguments, under JAX's present settings."""
        leaves, structure = jax.tree.flatten(arguments)
        shapes_and_dtypes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return cls(function, static, structure, shapes_and_dtypes, result_settings())

    def for_any_rows(self) -> "Signature":
        """Return the signature with ``ROWS`` rows in every array, whose trace the interpreter runs on any number."""
        return self._replace(leaves=tuple(((*shape[:-1], ROWS), dtype) for shape, dtype in self.leaves))

    def trace(self) -> Traced:
        """Trace the call, as a function of the arguments' leaves."""

        def of_leaves(*leaves: jax.Array) -> PyTree:
            return self.function(*self.static, *jax.tree.unflatten(self.structure, leaves))

        of_leaves.__name__ = self.function.__name__.lstrip("_")  # JAX's logs and profiles show this name.
        return jax.jit(of_leaves).trace(*(jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in self.leaves))

    @property
    def title(self) -> str:
        """Return what a person who waits is told: the titles of the static models, or the arguments' classes."""
        static_parts = [part for item in self.static for part in (item if type(item) is tuple else [item])]
        titles = [part.title for part in static_parts if not isinstance(part, str) and hasattr(part, "title")]
        nodes = [argument.node_data() for argument in self.structure.children()]
        class_names = [node[0].__name__ for node in nodes if node]
        # A capital tells a model's class from a tuple or a dict.
        names = titles or [name for name in class_names if name[0].isupper()]
        return " and ".join(dict.fromkeys(names)) or "a special function"


_made: dict[Hashable, Any] = {}
_locks: dict[Hashable, threading.Lock] = {}
if hasattr(os, "register_at_fork"):
    # A lock that another thread holds at a fork would stay locked in the child.
    os.register_at_fork(after_in_child=_locks.clear)


def _once(key: Hashable, make: Callable[[], Program]) -> Program:
    """Return ``make()``, which runs once in a process for each key. A thread that needs it meanwhile waits."""
    try:
        return _made[key]
    except KeyError:
        pass
    with _locks.setdefault(key, threading.Lock()):
        if key not in _made:
            with without_mesh():
                _made[key] = as_compiled(make)()
    return _made[key]


def _folder() -> Path | None:
    """Return the cache's folder, or None if nothing is kept."""
    return usable_folder() if jax.config.jax_enable_compilation_cache else None


def _load_or_make(
    description: str,
    make: Callable[[], Program],
    pack: Callable[[Program], object],
    unpack: Callable[..., Program],
    is_named: bool,
) -> Program:
    """Load a program from the cache, or make and store it.

    Args:
        description: The program's name, or else its whole trace.
        make: The function that makes the program.
        pack: The function that turns it into something picklable.
        unpack: The inverse of ``pack``.
        is_named: Whether the description is a name, which holds only while the package's code is as on disk.
    """
    folder = _folder()
    if folder is None:
        return make()
    key = entry_key(description)
    content = read_entry(folder, key)
    if content is not None:
        with suppress(Exception), collector_paused():  # Whatever fails to load is made again, and replaced.
            return unpack(pickle.loads(content))
    program = make()
    if is_named and not names_describe_code():  # Tracing may have loaded further modules.
        return program
    try:
        content = pickle.dumps(pack(program))
    except (ValueError, TypeError, AttributeError, RuntimeError, pickle.PicklingError):
        return program
    write_entry(folder, key, content)
    return program


def _kept_by_name(kind: str, source: object, make: Callable[[], Program]) -> Program:
    """Return ``make()``, which is picklable. It is kept in the cache if the source from which it is made has a name."""

    def unchanged(program: Program) -> Program:
        return program

    name = program_name(source)
    if name is None:
        return make()
    return _load_or_make(f"{kind} {name}", make, pack=unchanged, unpack=unchanged, is_named=True)


def _compile(lowered: Lowered, options: Options) -> Compiled:
    """Compile with these options, or, if this XLA refuses them, with those that it knows."""
    try:
        return lowered.compile(dict(options) or None)
    except (jax.errors.JaxRuntimeError, ValueError):
        return lowered.compile(accepted_options(options))


def accepted_options(options: Options) -> dict[str, Any]:
    """Return those of the CPU compiler's options that apply to JAX's default device, and that this XLA knows."""
    return {} if default_processor().is_accelerator else _known_options(options)


@cache
def _known_options(options: Options) -> dict[str, Any]:
    """Return the options that this XLA knows, by trying each on an empty program."""
    require_backend_threads()

    def is_known(option: Option) -> bool:
        try:
            jax.jit(lambda: 0).lower().compile(dict([option]))
        except (jax.errors.JaxRuntimeError, ValueError):
            return False
        return True

    return dict(filter(is_known, options))


def _load_executable(processor: Processor, packed: tuple[bytes, PyTree, PyTree]) -> Compiled:
    """Load a serialised program onto the processor for which it was compiled."""
    code, input_structure, output_structure = packed
    if b"lapack_" in code:
        # JAX binds LAPACK's routines only when it first lowers one. Without that, the program would crash.
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    device = processor.device
    return serialize_executable.deserialize_and_load(code, input_structure, output_structure, device.client, [device])


def _trace_description(signature: Signature, lowered: Lowered) -> str | None:
    """Return all that a lowered program depends on as text, or None if that cannot be told, so that it is not kept."""
    text = lowered.as_text()
    if "callback" in text:  # It calls back to Python.
        return None
    # JAX may pass large constants as hidden arguments, and drops the arguments that are not read. The text shows
    # neither which constants those are nor which arguments are left. Only private members list them.
    try:
        constants = [np.asarray(constant).tobytes() for constant in lowered._lowering.const_args]
        read_arguments = sorted(lowered._lowering.compile_args["kept_var_idx"])
    except (AttributeError, KeyError, TypeError):
        return None
    return f"{text} {signature.leaves} {read_arguments} {lowered.out_tree} {constants}"


def _compiled_description(description: str, options: Options, processor: Processor) -> str:
    """Return what tells a compiled program from all others, given its name or its trace."""
    return f"compiled {processor.description()} {options} {description}"


def _executable(signature: Signature, options: Options, processor: Processor) -> Compiled:
    """Return the compiled program, from the cache if it is there. One that has a name is then not even traced."""

    @cache
    def lowered() -> Lowered:
        with collector_paused():
            return signature.trace().lower()

    def make() -> Compiled:
        with announced(signature.title):
            return _compile(lowered(), () if processor.is_accelerator else options)

    if jax.config.jax_compilation_cache_dir:
        return make()  # The user's own settings say where code is kept.
    name = program_name(signature)
    # Code from outside the package has no name. Only its trace shows all that it depends on.
    description = _trace_description(signature, lowered()) if name is None else name
    if description is None:
        return make()
    return _load_or_make(
        _compiled_description(description, options, processor),
        make,
        pack=serialize_executable.serialize,
        unpack=partial(_load_executable, processor),
        is_named=name is not None,
    )


def compiled(
    signature: Signature, options: Options = ONE_CORE, processor: Processor | None = None
) -> Callable[..., PyTree]:
    """Return the program for a processor, by default the host's. It takes the arguments' leaves.

    The options are those of the CPU's compiler, and an accelerator ignores them.
    """
    require_backend_threads()
    target = processor or host_processor()

    def make() -> Callable[..., PyTree]:
        with computing_on(target):
            return as_compiled(_executable(signature, options, target).__call__)

    return _once((signature, options, target), make)


def compiled_anew(signature: Signature, options: Options, processor: Processor) -> Callable[..., PyTree]:
    """Return what ``compiled`` does, for a user's function that may have changed. The process does not keep it."""
    with without_mesh(), computing_on(processor):
        return as_compiled(as_compiled(_executable)(signature, options, processor).__call__)


def is_stored(signature: Signature, options: Options) -> bool:
    """Return whether the host's program can be had without tracing or compiling: from this process, or the cache."""
    host = host_processor()
    if (signature, options, host) in _made:
        return True
    folder = _folder()
    if folder is None or jax.config.jax_compilation_cache_dir:
        return False
    name = program_name(signature)
    return name is not None and has_entry(folder, entry_key(_compiled_description(name, options, host)))


def run_compiled(
    function: Callable[..., PyTree],
    static: Static,
    *arguments: PyTree,
    options: Options = ONE_CORE,
    processor: Processor | None = None,
) -> PyTree:
    """Return ``function(*static, *arguments)``, from a program that is compiled for exactly these shapes."""
    return compiled(Signature.of(function, static, arguments), options, processor)(*jax.tree.leaves(arguments))


@cache
def passes_check(check: Callable[[Processor], bool], processor: Processor) -> bool:
    """Return ``check(processor)``, a trial of what XLA does there. The cache keeps the answer for the installation."""
    kept_answer = partial(_kept_by_name, f"check {processor.description()}", check, partial(check, processor))
    # The caller may be tracing, and the check needs numbers. A new thread is outside any trace.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(_once, (check, processor), kept_answer).result()


def _host_program(signature: Signature, compile_routines: bool, traced_rows: int) -> HostProgram | None:
    """Return the interpreter's program, from the cache if it has a name and is there, or None if there is none."""

    def make() -> HostProgram | None:
        try:
            with computing_on(host_processor()), collector_paused():
                return translate(signature.trace(), compile_routines, traced_rows)
        except Unsupported:
            return None

    return _kept_by_name(f"host {compile_routines}", signature, make)


def interpreted(signature: Signature, compile_routines: bool = False) -> HostProgram | None:
    """Return a row function as a program that NumPy runs on any number of rows, or None if NumPy cannot run it."""
    general = signature.for_any_rows()
    return _once((general, compile_routines), lambda: _host_program(general, compile_routines, ROWS))


def interpreted_block(signature: Signature, rows: int) -> HostProgram | None:
    """Return the same for the signature's own shapes, with so many rows. The function may then sum over them."""
    return _once(("block", signature), lambda: _host_program(signature, False, rows))


def compile_in_parallel(tasks: Sequence[Task]) -> None:
    """Make the programs that some work is about to call. Each task runs once in a process for its key.

    The tasks themselves only trace, which threads would slow down. What they leave to compile is shared among threads.
    """
    compilations: list[Compilation] = []
    for key, task in tasks:
        if ("task", key) not in _made:
            compilations += _once(("task", key), task)
    if compilations:
        for _ in in_threads(operator.call, list(dict.fromkeys(compilations)), spare=_SPARE_THREADS):
            pass
