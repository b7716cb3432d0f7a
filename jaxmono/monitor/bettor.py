"""A calibrator that bets on several live streams, with a state for each."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmono.estimators.interface import Estimator, start
from jaxmono.monitor.stepper import Packed, Stepper

_FIRST_CAPACITY, _GROWTH = 1024, 4
_FLOAT = np.dtype(np.float64)


def _shapes(state: Any) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(state)]


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _grown(old: Array, new: Array) -> Array:
    return old if np.shape(old) == np.shape(new) else new.at[tuple(map(slice, old.shape))].set(old)


class Bettor:
    """One calibrator's live states: one for each strand of each side. Use it within `on_host`."""

    def __init__(self, calibrator: Estimator, sides: int, lag: int, capacity: int | None) -> None:
        self._calibrator, self._lag = calibrator, lag
        self._adopt([self._empty(capacity or _FIRST_CAPACITY)], capacity or _FIRST_CAPACITY)
        self.states *= sides * lag

    def _empty(self, capacity: int) -> Any:
        return start(self._calibrator, capacity, _FLOAT)

    def _adopt(self, states: list[Any], capacity: int) -> None:
        stepper = Stepper(self._calibrator, states[0])
        grows = _shapes(jax.eval_shape(lambda: self._empty(_GROWTH * capacity))) != _shapes(
            states[0]
        )
        self.states: list[Packed] = [*map(stepper.pack, states)]
        self.stepper, self.capacity = stepper, capacity
        self.room = capacity * self._lag if grows else np.inf  # observations that the states hold

    def make_room(self, observations: int) -> None:
        if observations > self.room:
            capacity = self.capacity
            while capacity * self._lag < observations:
                capacity *= _GROWTH
            empty, states = self._empty(capacity), map(self.stepper.unpack, self.states)
            self._adopt([jax.tree.map(_grown, state, empty) for state in states], capacity)

    def bet(self, states: list[Packed], sides: Any, seen: int) -> tuple[list[Packed], np.ndarray]:
        """The states after each side's next p-values [n], and the logs of the bets [sides, n]."""
        lag, states, bets = self._lag, list(states), np.empty((len(sides), len(sides[0])))
        for side, p in enumerate(sides):
            for first in range(min(lag, len(p))):
                at = side * lag + (seen + first) % lag
                if first + lag >= len(p):
                    states[at], bets[side, first] = self.stepper.one(states[at], p[first])
                else:
                    states[at], bets[side, first::lag] = self.stepper.many(
                        states[at], p[first::lag]
                    )
        return states, bets

    def arrays(self) -> list[np.ndarray]:
        """The leaves of all the states, for a file."""
        leaves = jax.tree.leaves([*map(self.stepper.unpack, self.states)])
        return [np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf) for leaf in leaves]

    def restore(self, arrays: list[Any]) -> None:
        """Go on from such leaves, which are taken off the front of the list."""
        empty, structure = jax.tree.flatten(self.stepper.unpack(self.states[0]))
        for at in range(len(self.states)):
            leaves = [arrays.pop(0) for _ in empty]
            for place, like in enumerate(empty):
                if _is_key(like) and not _is_key(leaves[place]):
                    kind = jax.random.key_impl(like)
                    leaves[place] = jax.random.wrap_key_data(leaves[place], impl=kind)
            if _shapes(leaves) != _shapes(empty):
                raise IndexError("the state does not fit the calibrator")
            self.states[at] = self.stepper.pack(jax.tree.unflatten(structure, leaves))
