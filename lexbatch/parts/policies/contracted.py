"""Priorities, guarantees, ceilings and ISPs, from the fields of classes or from a table of contracts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lexbatch.contracts import NO_CEILING, Contracts
from lexbatch.errors import InputError
from lexbatch.parts.part import Keys
from lexbatch.parts.policies.interface import Policy, Ranking, Ruling, Situation
from lexbatch.settings.classes import classes_of


@dataclass(frozen=True, eq=False)
class Contracted(Policy):
    contracts: Contracts

    key = "classes or sweep.contracts"

    @staticmethod
    def applies(keys: Keys) -> bool:
        return keys.get("contracts") is not None

    def start(self, xp: Any, instances: int, sessions: int) -> Ranking:
        contracts = self.contracts
        if not self.may_turn_away:
            return lambda situation: Ruling(contracts=contracts)
        ceiling = xp.asarray(contracts.ceiling[contracts.first_sessions])

        def rule(situation: Situation) -> Ruling:
            return Ruling(admitted=ceiling - contracts.by_isp(xp, situation.held), contracts=contracts)

        return rule

    @property
    def needs(self) -> tuple[str, ...]:
        return ("takes_contracts",) if self.contracts.changes_ranks else ()

    @property
    def may_turn_away(self) -> bool:
        return bool(self.contracts.ceiling.min() < NO_CEILING)


def contracts_of(classes: str) -> Contracts | None:
    """The contracts that a point's classes state, or None if they state none."""
    groups = classes_of(classes)
    if all(group.priority is group.guarantee is group.ceiling is group.isps is None for group in groups):
        return None
    for group in groups:
        if group.sessions % (group.isps or 1):
            raise InputError(
                f"sweep.classes.{group.name} has {group.sessions} sessions, which {group.isps} ISPs cannot own in "
                "equal numbers. Give isps a number that divides them."
            )
        if group.ceiling is not None and group.ceiling < (group.guarantee or 0):
            raise InputError(f"sweep.classes.{group.name} has a ceiling below its guarantee. Raise it, or lower that.")
    terms = [
        (group.priority or 0, group.guarantee or 0, NO_CEILING if group.ceiling is None else group.ceiling)
        for group in groups
    ]
    isps = [group.isps or group.sessions for group in groups]
    sessions_of_isps = np.repeat([group.sessions // count for group, count in zip(groups, isps, strict=True)], isps)
    priority, guarantee, ceiling = np.repeat(terms, [group.sessions for group in groups], axis=0).T
    return Contracts(priority, guarantee, ceiling, np.repeat(np.arange(sum(isps)), sessions_of_isps))
