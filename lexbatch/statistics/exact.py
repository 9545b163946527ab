"""Exact blocking of `bernoulli` traffic under any maximum matching.

Each wavelength has a ~ Binomial(fibers, load / fibers) arrivals. Taking the wavelengths in order, and giving each
channel the first free output in its window of k, yields a maximum matching. All that a wavelength needs to know
is the backlog q, the number of outputs in its window that are already taken. It loses max(q + a - k, 0) channels
and passes on max(min(q + a, k) - 1, 0). So the backlog is a Markov chain on 0 to k - 1.

- `interval`: the (k - 1) // 2 outputs that would lie below the first one count as taken. Those that would lie above
  the last are given out like any others, and their channels are counted as lost at the end.
- `circular`: the backlog must be the same after a lap as before it, and all wavelengths are alike. One that loses a
  channel passes on k - 1. Conversely, a lap from k - 1 that ends with a loss has closed on itself, and no other
  closed lap exists beside one with a loss. So a wavelength's mean loss is that of the last step of a lap from k - 1.
- `none` and `full` lose what exceeds the outputs: of one wavelength, or of the whole fibre.

The chain is run backwards, on the mean loss still to come from each backlog. Only non-negative numbers are added
and multiplied, so a result of 1e-30 is as accurate as one of 0.1.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lexbatch.errors import InputError, keys_as_arguments
from lexbatch.parts.part import Keys
from lexbatch.settings.keys import CONVERSIONS, NEUTRAL, SWEEP_KEYS
from lexbatch.statistics.binomial import Binomials, table_width
from lexbatch.statistics.exact_budget import SharedBudget
from lexbatch.statistics.exact_chains import DelayLines, Lightpaths
from lexbatch.statistics.exact_pool import Pool
from lexbatch.workload.model import Model, keys_read, model_of

# The keys on which blocking depends, as `exact_blocking` takes them.
EXACT_KEYS = "wavelengths", "conversion", "k", "load", "fibers", "pool", "holding", "delays", "ports", "budget"
_HAS_FORMULA = (
    "Exact blocking is known for none, full, interval, circular and pool, with holding or delays for none and full, "
    "and with a budget for full."
)

# Work is estimated from the sizes, never timed, so that the same switches always get values. A unit is 1 to 4 ns.
_MOST_WORK = 5e9  # the limit for `exact_blocking`
_QUICK_WORK, _QUICK_TOTAL = 1e8, 2e9  # the limits for `exact_where_quick`: per switch, and in total
_CHUNK_WORK = 4e6  # Switches are computed together up to this much work, which keeps the arrays small.


class TooSlowError(InputError):
    """The exact value would take too long to work out."""


def exact_blocking(
    wavelengths: int = 64,
    conversion: str = "circular",
    k: int | None = 3,
    load: float = 1.0,
    fibers: int = 16,
    pool: int | None = None,
    holding: float = 1.0,
    delays: int = 0,
    ports: int = 1,
    budget: int | None = None,
) -> float:
    """The exact share of channels that a maximum matching blocks under `bernoulli` traffic.

    Parameters
    ----------
    wavelengths : int
        The number of wavelengths on each fibre.
    conversion : {"none", "full", "interval", "circular", "pool"}
        Which outputs a channel can reach, as in a sweep.
    k : int or None
        The conversion degree, at most `wavelengths`. Only "interval" and "circular" read it.
    load : float
        The mean number of channels offered per output, at most `fibers`.
    fibers : int
        The number of input fibres. Each wavelength of each carries a channel with probability `load / fibers`.
    pool : int, optional
        For conversion "pool": the number of converters that the channels share.
    holding : float
        The mean number of slots for which a served channel keeps its output. Above 1, it needs "none" or "full".
    delays : int
        The number of delay lines. Above 0, it needs "none" or "full", and `holding` must be 1.
    ports : int
        The number of output fibres. An input carries a channel with probability `load * ports / fibers`.
    budget : int, optional
        The number of converters that the ports share. It needs "full". With several ports only bounds are known, and
        there is a result only if they agree to six digits.

    Returns
    -------
    float
        Mean blocked channels over mean requested channels. Even a value such as 1e-30 keeps its relative accuracy.

    Raises
    ------
    InputError
        If a value is out of range, the conversion has no exact formula, or the computation would take too long.
    TypeError
        If an argument has the wrong type.

    Examples
    --------
    >>> import lexbatch
    >>> f"{lexbatch.exact_blocking(wavelengths=64, conversion='circular', k=9, load=0.5):.4e}"
    '4.5088e-06'
    """
    arguments = wavelengths, conversion, k, load, fibers, pool, holding, delays, ports, budget
    low, high = blocking_bounds(dict(zip(EXACT_KEYS, arguments, strict=True)))
    if not _agree(low, high):
        raise InputError(f"With this budget, blocking is only known to lie between {low:.6g} and {high:.6g}.")
    return low


def _agree(low: Any, high: Any) -> Any:
    return high - low <= 1e-6 * low


def blocking_bounds(given: Keys) -> tuple[float, float]:
    """The least and the most that blocking can be, for some of the arguments of `exact_blocking`."""
    if not isinstance(conversion := given["conversion"], str):
        raise TypeError(f"conversion must be a name, such as 'circular', not {conversion!r}.")
    if conversion not in CONVERSIONS:
        raise InputError(f"There is no conversion {conversion!r}. {_HAS_FORMULA}")
    read = keys_read(conversion, "bernoulli")
    if (given.get("pool") is not None) != ("pool" in read):
        raise InputError("pool and conversion='pool' go together. Give both or neither.")
    keys = {key: _read(key, value) for key, value in given.items() if key in read - {"conversion"}}
    with keys_as_arguments():
        (model := model_of(conversion=conversion, traffic="bernoulli", **keys)).check()
    if _method(model) is None:
        others = [key for key in ("holding", "delays", "budget") if keys.get(key) not in (None, NEUTRAL.get(key))]
        beside = f" with {' and '.join(others)}" if others else ""
        raise InputError(f"There is no exact blocking for conversion {conversion!r}{beside}. {_HAS_FORMULA}")
    ((low, high),) = bounds_where_quick([model], _MOST_WORK, _MOST_WORK).tolist()
    if np.isnan(low):
        switch = model.switch
        key = switch.state_key if switch.books_outputs else (*switch.conversion.keys, "budget")[0]
        raise TooSlowError(
            f"Exact blocking for {key}={keys[key]:,} on {switch.outputs:,} outputs would take too long. "
            f"Lower {'the wavelengths' if key == 'holding' else 'one of them'}."
        )
    return low, high


def _read(key: str, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is not None and type(value) not in (int, float):
        raise TypeError(f"{key} must be a number, not {value!r}.")
    return SWEEP_KEYS[key].rule.read(key, value)


class _Chain(NamedTuple):
    """The backlog's Markov chain for one switch."""

    k: int
    steps: int
    outputs: int  # Each step adds one output, or under `full` all of them.
    trials: int  # The arrivals of a step are Binomial(trials, chance).
    chance: float
    is_interval: bool


def _method(model: Model) -> _Chain | Pool | SharedBudget | Lightpaths | DelayLines | None:
    """How the model's blocking is worked out, or None if there is no formula."""
    switch, rule, count = model.switch, model.switch.conversion, model.switch.conversion.wavelengths
    if not (arrivals := model.traffic.binomial) or model.may_turn_away:
        return None
    if switch.budget is not None and rule.converts:
        if switch.books_outputs or not (rule.window and rule.is_complete):
            return None
        if switch.ports > 1:
            return SharedBudget(count, *arrivals, switch.ports, switch.budget)
        return Pool(count, *arrivals, min(switch.budget, count - 1))
    # Without a budget, each port blocks as it would by itself.
    if rule.pool_size is not None:
        return Pool(count, *arrivals, rule.pool_size)
    if rule.window is None:
        return None
    k, wraps = rule.window
    if switch.books_outputs:
        if k != 1 and not rule.is_complete:
            return None
        shared = count if rule.is_complete else 1, *arrivals
        return DelayLines(*shared, switch.delays) if switch.delays else Lightpaths(*shared, switch.holding)
    chance = min(arrivals.load / arrivals.fibers, 1)
    if k is None:
        return _Chain(1, 1, count, count * arrivals.fibers, chance, False)
    return _Chain(k, count if k > 1 else 1, 1, arrivals.fibers, chance, k > 1 and not wraps)


def exact_tail(model: Model) -> np.ndarray | None:
    """See `DelayLines.tail`. It costs nothing more once `bounds_where_quick` has given the model's blocking."""
    return method.tail() if isinstance(method := _method(model), DelayLines) else None


def exact_of(bounds: np.ndarray) -> np.ndarray:
    """From `bounds_where_quick` to the blocking, or NaN where the bounds differ."""
    return np.where(_agree(*bounds.T), bounds[:, 0], np.nan)


def bounds_where_quick(
    models: Iterable[Model], total_work: float = _QUICK_TOTAL, work_each: float = _QUICK_WORK
) -> np.ndarray:
    """A row for each model, with the least and the most that its blocking can be. Only a budget makes those differ.

    They are NaN where there is no formula or it would be slow. The cheapest go first.
    """
    # Tuples of different kinds can be equal, so a method is known by its kind too.
    given = [(type(method), method) for method in map(_method, models)]
    together = [method for _, method in dict.fromkeys(given) if isinstance(method, _Chain)]
    alone = [method for _, method in dict.fromkeys(given) if method and not isinstance(method, _Chain)]
    chains, values = _Chains.of(together), np.full((len(together) + len(alone), 2), np.nan)
    work = np.concatenate([chains.work(), [method.work for method in alone]])
    order = np.argsort(work, kind="stable")
    order = order[(work[order] <= work_each) & (np.cumsum(work[order]) <= total_work)]
    for index in order[order >= len(together)]:
        values[index] = alone[index - len(together)].blocking()
    order = order[order < len(together)]
    for k in np.unique(chains.k[order]):
        alike = order[chains.k[order] == k]
        chunk_of = np.cumsum(work[alike]) // _CHUNK_WORK
        for chunk in np.split(alike, np.flatnonzero(np.diff(chunk_of)) + 1):
            values[chunk] = chains.select(chunk).blocking()[:, None]
    found: dict[Any, Any] = {
        (type(method), method): value for method, value in zip([*together, *alone], values, strict=True)
    }
    return np.reshape([found.get(key, (np.nan, np.nan)) for key in given], (-1, 2))


class _Chains(NamedTuple):
    """The fields of several `_Chain`s, as arrays, since they are much faster to work out together."""

    k: np.ndarray
    steps: np.ndarray
    outputs: np.ndarray
    trials: np.ndarray
    chance: np.ndarray
    is_interval: np.ndarray

    @classmethod
    def of(cls, chains: Sequence[_Chain]) -> "_Chains":
        kinds = _Chain.__annotations__.values()
        return cls(*(np.array([chain[place] for chain in chains], kind) for place, kind in enumerate(kinds)))

    def select(self, which: np.ndarray) -> "_Chains":
        return _Chains(*(column[which] for column in self))

    def _work_by_method(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimated work of squaring the transition matrix, and that of going step by step."""
        k = self.k.astype(np.float64)
        squaring = (np.log2(self.steps) + 1) * (k**3 / 12 + 3 * k**2 + 100)
        return squaring, self.steps * (k * (8 + np.minimum(self.trials, k) / 3) + 5000)

    def work(self) -> np.ndarray:
        return np.minimum(*self._work_by_method()) + 50 * table_width(self.trials, self.chance) + 2000

    def blocking(self) -> np.ndarray:
        """The blocking of each switch. All of them must have the same k."""
        k, backlog, is_interval = int(self.k[0]), np.arange(self.k[0]), self.is_interval[:, None]
        arrivals = Binomials(self.trials, self.chance)
        loss = arrivals.excess(self.outputs[:, None] + k - 1 - backlog)
        # The last wavelength's loss is where `circular` starts from, and `interval` adds the loss at every step.
        to_come = np.where(is_interval, np.maximum(backlog - (k - 1) // 2, 0), loss)
        added, steps = loss * is_interval, self.steps - ~self.is_interval
        mass, at_least = arrivals.exactly(np.arange(k + 1)), arrivals.at_least(np.arange(k + 1))
        squared = np.less(*self._work_by_method())
        if squared.any():
            matrix = _transitions(mass[squared], at_least[squared])
            to_come[squared] = _by_squaring(matrix, added[squared], to_come[squared], steps[squared])
        for row in np.flatnonzero(~squared):
            lumped = np.trim_zeros(np.append(mass[row, :k], at_least[row, k]), "b")
            to_come[row] = _by_stepping(lumped, added[row], to_come[row], steps[row])
        lost = np.where(self.is_interval, to_come[:, (k - 1) // 2] / self.steps, to_come[:, k - 1])
        return np.minimum(lost / np.maximum(self.trials * self.chance, 1e-300), 1)


def _transitions(mass: np.ndarray, at_least: np.ndarray) -> np.ndarray:
    """For each switch, the chance of going from the row's backlog to the column's."""
    backlog = np.arange(mass.shape[1] - 1)
    needed = backlog - backlog[:, None] + 1
    matrix = mass.take(np.maximum(needed, 0), axis=1) * (needed >= 0)
    matrix[:, :, -1] = at_least[:, needed[:, -1]]
    matrix[:, 0, 0] += mass[:, 0]  # With no backlog and no arrival, an output goes unused.
    return matrix


def _by_squaring(matrix: np.ndarray, added: np.ndarray, to_come: np.ndarray, steps: np.ndarray) -> np.ndarray:
    added, to_come = added[:, :, None], to_come[:, :, None]
    for bit in range(int(steps.max()).bit_length()):
        if bit:
            matrix, added = matrix @ matrix, matrix @ added + added
        to_come = np.where(steps[:, None, None] >> bit & 1, matrix @ to_come + added, to_come)
    return to_come[:, :, 0]


def _by_stepping(mass: np.ndarray, added: np.ndarray, to_come: np.ndarray, steps: int) -> np.ndarray:
    passed_on = np.clip(np.arange(len(to_come) + len(mass) - 1) - 1, 0, len(to_come) - 1)  # by backlog + arrivals
    for _ in range(steps):
        to_come = np.correlate(to_come.take(passed_on), mass) + added
    return to_come
