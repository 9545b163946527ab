"""The keys under `sweep`. Validation, points' names and the columns of rows and summaries all follow from here."""

from dataclasses import dataclass, replace

from lexbatch.limits import LIMITS
from lexbatch.settings.classes import ClassesRule
from lexbatch.settings.own import NO_POLICY, ParamsRule, PolicyRule, is_function
from lexbatch.settings.rules import POSITIVE, SHARE, Rule, integer, one_of, text
from lexbatch.settings.traces import SlotsRule

# Where each part is, under `lexbatch.parts`. They are imported only when needed, since that takes a second.
CONVERSIONS = {
    "none": "switch.windows:NoConversion",
    "full": "switch.windows:Full",
    "interval": "switch.windows:Interval",
    "circular": "switch.windows:Circular",
    "fanout": "switch.random_edges:Fanout",
    "fanin": "switch.random_edges:Fanin",
    "table": "switch.table:Table",
    "pool": "switch.pool:Pool",
}
TRAFFICS = {
    "uniform": "traffic.uniform:Uniform",
    "bernoulli": "traffic.bernoulli:Bernoulli",
    "bursty": "traffic.bursty:Bursty",
    "waveband": "traffic.uniform:Waveband",
    "trace": "traffic.replayed:Replayed",
}


def traffic_place(name: str) -> str:
    return TRAFFICS.get(name, "traffic.own:OwnTraffic")


@dataclass(frozen=True)
class Key:
    rule: Rule
    label: str  # on a figure's axis
    prefix: str | None = None  # before its value in a point's name, if not the key itself
    is_file: bool = False  # A point's name then has the digest of the file's content.
    neutral: str | float | None = None  # the value at which the key has no effect, and stays out of a point's name


_DURATION = Rule("a number of slots from 1 to 1e6", float, lambda value: 1 <= value <= 1e6)
_SLOTS = SlotsRule(
    f"a whole number from 1 to {LIMITS['slots']:,}, or all for the whole of a trace",
    int,
    lambda value: 1 <= value <= LIMITS["slots"],
    nullable=True,
)
_TRAFFIC = Rule(
    f"one of {', '.join(TRAFFICS)}, or your own as module:function",
    str,
    lambda value: value in TRAFFICS or is_function(value),
)
_FILE = text("a file's path")

# In the order of the columns and of the parts of a point's name, which must never change.
SWEEP_KEYS = {
    "wavelengths": Key(integer(1, LIMITS["outputs"]), "Wavelengths", prefix="w"),
    "conversion": Key(one_of(CONVERSIONS), "Conversion", prefix=""),
    "k": Key(integer(1, LIMITS["outputs"]), "Conversion degree K"),
    "traffic": Key(_TRAFFIC, "Traffic", prefix=""),
    "sessions": Key(integer(1, LIMITS["sessions"]), "Sessions", prefix="s"),
    "load": Key(POSITIVE, "Load (channels offered per output)"),
    "skew": Key(Rule("a number from 0 up", float, lambda value: value >= 0), "Skew of the sessions' shares"),
    "fibers": Key(integer(1, LIMITS["input wavelengths"]), "Input fibres"),
    "duty": Key(SHARE, "Duty (chance that a session is on)"),
    "band": Key(SHARE, "Band (share of the wavelengths)"),
    "trace": Key(_FILE, "Trace", is_file=True),
    "table": Key(_FILE, "Converter table", is_file=True),
    "first_wavelength": Key(integer(-(10**9), 10**9), "First wavelength", prefix="from"),
    "classes": Key(ClassesRule(), "Classes"),
    "weights": Key(_FILE, "Weights", is_file=True),
    "sampling": Key(one_of(("plain", "rare", "auto")), "Sampling", prefix="", neutral="plain"),
    "pool": Key(integer(0, LIMITS["outputs"]), "Converters in the pool"),
    "slots": Key(_SLOTS, "Slots measured", neutral=1),
    "warmup": Key(integer(0, LIMITS["slots"], nullable=True), "Slots of warm-up", neutral=0),
    "burst": Key(replace(_DURATION, nullable=True), "Mean burst (slots)"),
    "memory": Key(integer(0, LIMITS["slots"]), "Memory (slots)", neutral=0),
    "holding": Key(_DURATION, "Mean holding time (slots)", neutral=1.0),
    "delays": Key(integer(0, LIMITS["delay lines"]), "Delay lines", neutral=0),
    "ports": Key(integer(1, LIMITS["outputs"]), "Ports (output fibres)", neutral=1),
    "budget": Key(integer(0, LIMITS["outputs"], nullable=True), "Converters in the budget"),
    "fairness": Key(one_of(("allocation", "loss")), "Fairness", prefix="", neutral="allocation"),
    "scale": Key(replace(POSITIVE, nullable=True), "Scale of the trace's counts", neutral=1.0),
    "contracts": Key(_FILE, "Contracts", is_file=True),
    "policy": Key(PolicyRule(), "Policy", prefix="", neutral=NO_POLICY),
    "params": Key(ParamsRule(), "Params", prefix=""),  # It has no column, since each param has its own.
}
NEUTRAL = {name: key.neutral for name, key in SWEEP_KEYS.items() if key.neutral is not None}
FILE_KEYS = tuple(name for name, key in SWEEP_KEYS.items() if key.is_file)
