"""The keys under `sweep`. Validation, points' names and the columns of rows and summaries all follow from here."""

from dataclasses import dataclass, replace
from functools import cache

from lexbatch.limits import LIMITS
from lexbatch.settings.classes import ClassesRule
from lexbatch.settings.rules import POSITIVE, SHARE, Rule, integer, one_of, text

CONVERSIONS = ("none", "full", "interval", "circular", "fanout", "fanin", "table", "pool")
SYNTHETIC_TRAFFIC = ("uniform", "bernoulli", "bursty", "waveband")
TRAFFICS = (*SYNTHETIC_TRAFFIC, "trace")


@dataclass(frozen=True)
class Key:
    rule: Rule
    label: str  # on a figure's axis
    read_by: tuple[str, ...] = TRAFFICS  # conversion rules and traffic models; the others ignore the key
    prefix: str | None = None  # before its value in a point's name, if not the key itself
    is_file: bool = False  # A point's name then has the digest of the file's content.
    unnamed: str | float | None = None  # the value that points had before the key came, which stays out of their names


_DURATION = Rule("a number of slots from 1 to 1e6", float, lambda value: 1 <= value <= 1e6)
_FILE = text("a file's path")

# In the order of the columns and of the parts of a point's name, which must never change.
SWEEP_KEYS = {
    "wavelengths": Key(integer(1, LIMITS["outputs"]), "Wavelengths", prefix="w"),
    "conversion": Key(one_of(CONVERSIONS), "Conversion", prefix=""),
    "k": Key(integer(1, LIMITS["outputs"]), "Conversion degree K", ("interval", "circular", "fanout", "fanin")),
    "traffic": Key(one_of(TRAFFICS), "Traffic", prefix=""),
    "sessions": Key(integer(1, LIMITS["sessions"]), "Sessions", SYNTHETIC_TRAFFIC, prefix="s"),
    "load": Key(POSITIVE, "Load (channels offered per output)", SYNTHETIC_TRAFFIC),
    "skew": Key(
        Rule("a number from 0 up", float, lambda value: value >= 0), "Skew of the sessions' shares", SYNTHETIC_TRAFFIC
    ),
    "fibers": Key(integer(1, LIMITS["input wavelengths"]), "Input fibres", ("bernoulli", "bursty")),
    "duty": Key(SHARE, "Duty (chance that a session is on)", ("bursty",)),
    "band": Key(SHARE, "Band (share of the wavelengths)", ("waveband",)),
    "trace": Key(_FILE, "Trace", ("trace",), is_file=True),
    "table": Key(_FILE, "Converter table", ("table",), is_file=True),
    "first_wavelength": Key(integer(-(10**9), 10**9), "First wavelength", ("trace", "table"), prefix="from"),
    "classes": Key(ClassesRule(), "Classes", SYNTHETIC_TRAFFIC),
    "weights": Key(_FILE, "Weights", ("trace",), is_file=True),
    "sampling": Key(one_of(("plain", "rare", "auto")), "Sampling", prefix="", unnamed="plain"),
    "pool": Key(integer(0, LIMITS["outputs"]), "Converters in the pool", ("pool",)),
    "slots": Key(integer(1, LIMITS["slots"], nullable=True), "Slots measured", unnamed=1),
    "warmup": Key(integer(0, LIMITS["slots"], nullable=True), "Slots of warm-up", unnamed=0),
    "burst": Key(replace(_DURATION, nullable=True), "Mean burst (slots)", ("bursty",)),
    "memory": Key(integer(0, LIMITS["slots"]), "Memory (slots)", unnamed=0),
    "holding": Key(_DURATION, "Mean holding time (slots)", unnamed=1.0),
    "delays": Key(integer(0, LIMITS["delay lines"]), "Delay lines", unnamed=0),
}
STATE_KEYS = "memory", "holding", "delays"  # Each makes something carry over from slot to slot.
UNNAMED = {name: key.unnamed for name, key in SWEEP_KEYS.items() if key.unnamed is not None}
FILE_KEYS = tuple(name for name, key in SWEEP_KEYS.items() if key.is_file)


@cache
def keys_read(conversion: str, traffic: str) -> frozenset[str]:
    return frozenset(name for name, key in SWEEP_KEYS.items() if conversion in key.read_by or traffic in key.read_by)
