"""How a simulated cell differs from the same cell when new."""

from __future__ import annotations

import re
from dataclasses import dataclass, fields

# The most that each figure may be, with an example of its unit.
LOSS = (0.9, "a loss of 10 % is 0.1")
OTHERS = {
    "resistance_ohm": (1.0, "5 mOhm is 0.005"),
    "film_nm": (500.0, "0.1 um is 100"),
    "hysteresis_v": (0.3, "60 mV is 0.06"),
    "leak_ma": (1000.0, "half a milliampere is 0.5"),
}
# Ratios to a new cell's active material fractions and to its stoichiometries at 0 % SOC.
PAPER_LEVELS = {5: (0.95, 0.975), 10: (0.90, 0.95), 20: (0.80, 0.95)}


@dataclass(frozen=True)
class Ageing:
    """Losses as fractions of the new cell's values, and added resistance.

    `lli` is the loss of all lithium in both electrodes, and `lam_n` and `lam_p` that of each
    electrode's active material. `kinetics` and `diffusivity` are lost from both electrodes'
    exchange current and solid diffusivity, `porosity` from the negative electrode's.

    `film_nm` is a film on the negative particles, which resists their current and fills their
    pores. The lithium that it took is `lli`. `hysteresis_v` is how far apart the resting voltages
    lie after a charge and after a discharge, near empty. A new cell may have it too.
    `leak_ma` drains the cell between its runs, beside the self-discharge of a sound one.
    """

    lli: float = 0.0
    lam_n: float = 0.0
    lam_p: float = 0.0
    resistance_ohm: float = 0.0
    kinetics: float = 0.0
    diffusivity: float = 0.0
    porosity: float = 0.0
    film_nm: float = 0.0
    hysteresis_v: float = 0.0
    leak_ma: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            most, example = OTHERS.get(name, LOSS)
            if not 0 <= value <= most:
                raise ValueError(f"{name} must be from 0 to {most:g} ({example}), not {value:g}")

    @classmethod
    def paper_level(cls, level: float) -> Ageing:
        """The active material and the lithium left at the paper's 5, 10 or 20 % level."""
        if level not in PAPER_LEVELS:
            raise ValueError(f"the paper's levels are 5, 10 and 20, not {level:g}")
        active, stoichiometry = PAPER_LEVELS[int(level)]
        return cls(lli=1 - active * stoichiometry, lam_n=1 - active, lam_p=1 - active)

    @classmethod
    def parse(cls, text: str) -> Ageing:
        """Read `lli=0.1,lam_n=0.08`. `paper=10` starts from that level. Blank is a new cell."""
        names = [*(field.name for field in fields(cls)), "paper"]
        values: dict[str, float] = {}
        for item in filter(str.strip, re.sub(r"(?<=\d),(?=\d)", ".", text).split(",")):
            name, equals, number = (part.strip() for part in item.lower().partition("="))
            if not equals:
                raise ValueError(
                    f"{item.strip()!r} is not name=value; write ageing as lli=0.1,lam_n=0.08"
                )
            if name not in names:
                raise ValueError(f"{name!r} is not a kind of ageing; use {', '.join(names)}")
            if name in values:
                raise ValueError(f"{name} is given twice; give it once")
            try:
                values[name] = float(number)
            except ValueError:
                raise ValueError(f"{name} must be a number such as 0.1, not {number!r}") from None
        start = cls.paper_level(values.pop("paper")) if "paper" in values else cls()
        return cls(**(vars(start) | values))
