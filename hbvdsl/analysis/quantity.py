"""A value with what is known of its unit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from hbvdsl.ir.expr import Expr


@dataclass(frozen=True)
class Unit:
    """Powers of the model's unit of time, of an axis's unit and of people.

    A plain number may stand for anything, so a product with one keeps its powers but is not `exact`. The two
    powers of time stay apart until a use settles them: `0.1 per year * age` is a rate that rises with age in
    a flow, and a pure number inside `exp`.
    """

    time: float = 0
    own: float = 0
    # The unit that `own` is a power of.
    axis: str | None = None
    people: float | None = None
    exact: bool = False
    # A unit of time that the spec wrote for this value or a part of it.
    written: str | None = None
    # A plain number whose use elsewhere shows it to be a rate or a duration.
    inferred: bool = False
    # Like `1 + 0.1 * age`, which has age's unit beside a duration, but is a pure number as a factor.
    loose: bool = False
    # The unit that the spec has converted to by hand, as in `time / 365`, or "cycle".
    by_hand: str | None = None
    # What one person counts for in each of the model's units of time, if this is a sum of person-time.
    lived: float = 0
    # For `10% per year`, one year. It is 0 where a branch has a plain number.
    period: Expr | None = None
    # For `10% per year` and any multiple of it, that probability itself.
    whole: Expr | None = None
    # Like `60 years + time`, which is in the model's unit though its writer thinks of it in years.
    is_an_age: bool = False
    # An exponent that is not a fixed number, and that applies to the whole unit.
    raised: Expr | None = None

    @property
    def power(self) -> float:
        """Of time, in whatever unit."""
        return round(self.time + self.own, 9)

    @property
    def is_plain(self) -> bool:
        return not (self.exact or self.time or self.own)

    def __str__(self) -> str:
        people = {1.0: "people", -1.0: "one over people"}.get(self.people or 0, f"people^{self.people}")
        if not self.power:
            return people if self.people else "a pure number"
        if self.people == 1 and abs(self.power) == 1:
            return "person-time" if self.power > 0 else "people for each unit of time"
        return {1.0: "a time", -1.0: "a rate"}.get(self.power, f"time^{self.power:g}")


PLAIN = Unit()
PURE = Unit(exact=True)
TIME = Unit(time=1, people=0, exact=True)
PEOPLE = Unit(people=1, exact=True)


class Quantity(NamedTuple):
    """`value` may still hold thresholds that cut through a bin. `ir.cuts.averaged` removes them."""

    value: Expr
    unit: Unit = PLAIN
