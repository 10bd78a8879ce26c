"""This module makes the random generators that keep a state follow a replicate's key.

NumPy's and Python's generators give numbers that depend on all earlier draws. Seeded anew for each replicate, they give
numbers that depend on the seed and the replicate's number alone.
"""

import hashlib
import pickle
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

# The modules ``random`` and ``numpy.random`` stand for their global generators.
Generator: TypeAlias = np.random.Generator | np.random.RandomState | random.Random | ModuleType
# Each kind of generator has a state of another form.
_State: TypeAlias = Any


def _state_of(generator: Generator) -> _State:
    """Return a copy of a generator's state."""
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, np.random.RandomState) or generator is np.random:
        return generator.get_state(legacy=False)
    return generator.getstate()


def _set_state(generator: Generator, state: _State) -> None:
    """Give a generator a state that ``_state_of`` returned."""
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, np.random.RandomState) or generator is np.random:
        generator.set_state(state)
    else:
        generator.setstate(state)


def _seed(generator: Generator, entropy: bytes) -> None:
    """Start a generator's stream anew from these bytes."""
    words = np.frombuffer(entropy, "<u4")
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(words).state
    elif isinstance(generator, np.random.RandomState) or generator is np.random:
        generator.seed(words)
    else:
        generator.seed(entropy)


class Generators:
    """These are the global generators of NumPy and Python, and those that a function holds."""

    def __init__(self, held: Sequence[Generator]) -> None:
        """List them all, except any that draws from the operating system and so has no state."""
        self._generators = [np.random, random, *(item for item in held if not isinstance(item, random.SystemRandom))]

    def seed(self, seed: int, replicate: int) -> None:
        """Give each generator a stream of its own for this replicate."""
        for position, generator in enumerate(self._generators):
            _seed(generator, hashlib.sha256(f"{seed} {replicate} {position}".encode()).digest())

    def snapshot(self) -> bytes:
        """Return bytes that change whenever any of them is drawn from."""
        return pickle.dumps([_state_of(generator) for generator in self._generators])

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Leave the generators after this block as they were before it."""
        states = [_state_of(generator) for generator in self._generators]
        try:
            yield
        finally:
            for generator, state in zip(self._generators, states, strict=True):
                _set_state(generator, state)
