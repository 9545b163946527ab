"""Policies, which say whose claim comes first, and who is admitted."""

from lexbatch.parts.policies.contracted import Contracted
from lexbatch.parts.policies.equal_loss import EqualLoss
from lexbatch.parts.policies.held import HeldOutputs
from lexbatch.parts.policies.interface import Policy
from lexbatch.parts.policies.memory import Memory
from lexbatch.parts.policies.own import OwnPolicy

POLICIES: tuple[type[Policy], ...] = (Memory, HeldOutputs, EqualLoss, Contracted, OwnPolicy)
