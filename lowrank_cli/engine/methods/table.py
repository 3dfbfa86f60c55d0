"""The methods by name, with what each can do. Loads no NumPy, so that options are checked at once."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    has_power: bool = False  # takes --power
    trims: bool = True
    streams: bool = True


METHODS = {
    "auto": Method(has_power=True),
    "ei": Method(has_power=True),
    "fp": Method(has_power=True),
    "krylov": Method(),
    "qrcp": Method(trims=False),
    "exact": Method(streams=False),
}
