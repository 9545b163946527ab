"""Fairness among lightpaths: a session's head start is the number of outputs that it holds."""

from typing import Any

from lexbatch.parts.part import Keys
from lexbatch.parts.policies.interface import Policy, Ranking, Ruling


class HeldOutputs(Policy):
    key = "holding"

    @staticmethod
    def applies(keys: Keys) -> bool:
        return keys.get("holding", 1) > 1 and keys.get("fairness", "allocation") == "allocation"

    def start(self, xp: Any, instances: int, sessions: int) -> Ranking:
        return lambda situation: Ruling(situation.held)
