"""A model is a point's parts: everything but the seed that decides which instances are drawn, and what they meet."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property
from typing import Any

from lexbatch.checker.grading import MAXIMUM
from lexbatch.errors import InputError
from lexbatch.limits import check_limit
from lexbatch.metrics.own import OwnMetric
from lexbatch.parts.part import Part, part_at
from lexbatch.parts.policies import POLICIES
from lexbatch.parts.policies.contracted import Contracted, contracts_of
from lexbatch.parts.policies.interface import Policy
from lexbatch.parts.switch.switch import Switch
from lexbatch.parts.traffic.interface import Traffic
from lexbatch.parts.traffic.own import ASSUMED_HOLDING
from lexbatch.parts.traffic.rare import Rare
from lexbatch.settings.classes import by_session, classes_of
from lexbatch.settings.keys import CONVERSIONS, SWEEP_KEYS, TRAFFICS, traffic_place
from lexbatch.solvers.contract import Solver
from lexbatch.solvers.registry import names_with
from lexbatch.weights import Weights

_STATE_IN_A_BATCH = 64  # times its other elements. A slot touches little of the state, so it need not fit the cache.
_LEAST_SLOTS = 100
_TAKEN = {"takes_head_start": "head starts", "takes_contracts": "priorities, guarantees or ISPs"}


@dataclass(frozen=True, eq=False)
class Model:
    traffic: Traffic
    switch: Switch
    policies: tuple[Policy, ...]
    weights: Weights | None
    slots: int
    warmup: int
    # Only `Point.with_code` gives these: a user's metrics, and the `point` that a user's functions ask for.
    metrics: tuple[OwnMetric, ...] = ()
    point: Any = None

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.traffic, self.switch, *self.policies

    @property
    def sessions(self) -> int:
        return self.traffic.sessions

    @property
    def steps(self) -> int:
        """The slots that an instance runs."""
        return self.warmup + self.slots

    @property
    def has_state(self) -> bool:
        """Whether a solver's decisions carry over from slot to slot."""
        return self.switch.books_outputs or any(policy.has_state for policy in self.policies)

    @property
    def is_sequence(self) -> bool:
        return self.has_state or self.steps > 1

    @property
    def most_served(self) -> int:
        """The most channels that an instance can serve."""
        return self.switch.outputs * (self.slots + self.switch.delays)

    @property
    def may_turn_away(self) -> bool:
        """Whether a policy may block channels for which there is room."""
        return any(policy.may_turn_away for policy in self.policies)

    @property
    def solvers_meet_the_same(self) -> bool:
        """Whether any two maximum matchings serve equally many. Lightpaths stay where each solver has put them."""
        polices_by_past = any(policy.may_turn_away and policy.has_state for policy in self.policies)
        return self.switch.holding == 1 and not polices_by_past

    @property
    def can_block(self) -> bool:
        """False where a maximum matching is sure to serve every channel."""
        traffic, switch = self.traffic, self.switch
        need_not_convert = traffic.input_fibers == 1 and switch.conversion.keeps_own
        all_fit = traffic.has_fixed_count and switch.is_complete and traffic.busiest <= switch.outputs
        return switch.holding > 1 or self.may_turn_away or not (need_not_convert or (all_fit and switch.budget is None))

    @property
    def spell(self) -> float:
        """The share of an instance's slots for which one spell of congestion lasts."""
        return min(max(self.switch.holding, self.traffic.spell, self.switch.delays + 1) / self.slots, 1.0)

    @cached_property
    def size(self) -> int:
        """Roughly the array elements that a slot of one instance needs. Batches and shards are cut by it."""
        edges = self.switch.edges(self.traffic.rate * self.switch.outputs)
        return int(max(edges, self.traffic.size, self.switch.outputs, 4 * self.sessions, 32))

    @property
    def slots_kept(self) -> int:
        return sum(policy.slots_kept for policy in self.policies)

    @property
    def state_size(self) -> int:
        """The elements that one solver needs besides, for what an instance carries from slot to slot."""
        return self.slots_kept * self.sessions + int(self.switch.cells * max(self.traffic.rate * self.switch.degree, 1))

    def instances_in(self, elements: int) -> int:
        """How many instances make a batch of so many elements."""
        return max(1, elements // max(self.size, self.state_size // _STATE_IN_A_BATCH))

    def usual_lengths(self) -> dict[str, int]:
        """The defaults of `warmup` and `slots`. They go into points' names, so they must never change."""
        if not self.has_state:
            return {"warmup": 0, "slots": 1}
        warmup = sum(part.warmup for part in (*self.policies, self.traffic)) + self.switch.warmup_at(self.traffic.load)
        return {"warmup": math.ceil(warmup), "slots": max(_LEAST_SLOTS, math.ceil(warmup) // 2)}

    def check(self) -> None:
        """Refuse keys that are each sound but make no sense together."""
        for part in self.parts:
            part.check()
        self.switch.conversion.check_traffic(self.traffic)
        has_isps = any(isinstance(policy, Contracted) and policy.contracts.has_isps for policy in self.policies)
        if has_isps and self.switch.budget is not None:
            raise InputError("sweep.budget cannot go with ISPs that own several sessions. Leave one of them out.")

    def caveats(self) -> list[str]:
        return [note for part in self.parts for note in part.caveats()]

    def check_size(self) -> None:
        """Refuse a slot or a state that is too large to simulate."""
        traffic, switch = self.traffic, self.switch
        check_limit("channels", traffic.drawn, "The load with sweep.wavelengths")
        switch.check_edges(traffic.busiest if self.has_state or traffic.is_recorded else traffic.rate * switch.outputs)
        for policy in self.policies:
            source = f"sweep.{policy.key} with the size of the switch"
            check_limit("numbers of state", policy.slots_kept * self.sessions, source)
            check_limit("outputs of head start", self.slots_kept * switch.outputs, source)
        check_limit("numbers of state", self.state_size, f"sweep.{switch.state_key} with the size of the switch")

    def check_solver(self, name: str, solver: Solver) -> None:
        """Refuse a solver that cannot run on this model, or could not keep its promise."""
        switch, is_fair = self.switch, solver.promise > MAXIMUM
        for policy in self.policies if is_fair else ():
            for ability in policy.needs:
                if not getattr(solver, ability):
                    raise InputError(
                        f"solvers: {name} takes no {_TAKEN[ability]}, which sweep.{policy.key} needs. "
                        f"Use one of {names_with(ability)}."
                    )
        if switch.delays and (solver.needs_complete or (solver.promise >= MAXIMUM and solver.needs_wavelengths)):
            raise InputError(f"solvers: {name} cannot choose among delays. Use wlex or matching with sweep.delays.")
        if switch.budget is not None and not solver.takes_budget:
            raise InputError(f"solvers: {name} cannot keep to sweep.budget. Use one of {names_with('takes_budget')}.")
        if solver.needs_complete and not switch.is_complete:
            raise InputError(
                f"solvers: {name} needs full conversion, and one port. Use sweep.conversion=full, or wlex."
            )
        if solver.needs_wavelengths and not switch.conversion.has_wavelengths:
            raise InputError(
                f"solvers: {name} needs the channels' wavelengths, and under sweep.conversion={switch.rule_name} "
                "they have none. Use another conversion."
            )
        if self.weights and is_fair and not solver.weighted and len(set(self.weights)) > 1:
            raise InputError(
                f"solvers: {name} takes no weights. Leave them out, or use one of {names_with('weighted')}."
            )
        solver.check_size(self.traffic.busiest)
        if solver.copies_edges and switch.is_complete:
            check_limit("edges", self.traffic.busiest * switch.outputs, f"solvers: {name} is handed every edge")


def model_of(wavelengths: int, conversion: str, traffic: str, **others: Any) -> Model:
    """Turn a point's flat keys into its parts. Nothing is checked, and a missing key has its field's default."""
    keys = {"wavelengths": wavelengths, "conversion": conversion, "traffic": traffic, **others}
    is_assumed = "duration" in keys.get("yields", ()) and keys.get("holding", 1) == 1
    keys |= {"holding": ASSUMED_HOLDING} if is_assumed else {}
    switch, traffic_class = Switch.of(keys), part_at(traffic_place(traffic))
    if keys.get("sampling") == "rare":
        traffic_class, keys["window"] = Rare, switch.conversion.window
    if classes := keys.get("classes"):
        keys["contracts"] = contracts_of(classes)
        if any(group.weight != 1 for group in classes_of(classes)):
            keys["weights"] = by_session(classes, lambda group: Fraction(str(group.weight)))
    if keys.get("weights") is not None:
        keys["weights"] = Weights(keys["weights"])
    return Model(
        traffic_class.of(keys),
        switch,
        tuple(policy.of(keys) for policy in POLICIES if policy.applies(keys)),
        keys.get("weights"),
        keys.get("slots", 1),
        keys.get("warmup", 0),
    )


@cache
def keys_read(conversion: str, traffic: str) -> frozenset[str]:
    """The keys of a point with this conversion rule and this traffic model."""
    of_any_part = {key for place in (*CONVERSIONS.values(), *TRAFFICS.values()) for key in part_at(place).keys}
    own = *part_at(CONVERSIONS[conversion]).keys, *part_at(traffic_place(traffic)).keys
    return frozenset(SWEEP_KEYS.keys() - of_any_part).union(own)
