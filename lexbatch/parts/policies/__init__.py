"""Policies, which say whose claim comes first."""

from lexbatch.parts.policies.held import HeldOutputs
from lexbatch.parts.policies.interface import Policy
from lexbatch.parts.policies.memory import Memory

POLICIES: tuple[type[Policy], ...] = (Memory, HeldOutputs)
