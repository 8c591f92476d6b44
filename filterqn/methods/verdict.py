"""What became of a trial point."""

from __future__ import annotations

from enum import Enum


class Verdict(Enum):
    """Each value is in the words of `Result.history`, which hold when maximising too."""

    START = "start"
    RESTART = "restart"
    F_TYPE = "accepted: objective improves"
    H_TYPE = "accepted: for feasibility"
    MERIT = "accepted: merit improves"
    FLAT = "accepted: within rounding"
    NOT_FINITE = "rejected: NaN or inf"
    ABOVE_H_MAX = "rejected: violation too large"
    WORSE = "rejected: no better than the last point"
    BLOCKED = "rejected: blocked by the filter"
    TOO_LITTLE = "rejected: too little gain"
    PLATEAU = "rejected: onto a plateau"
    PROBE = "passed over: only a probe"
    OVERTAKEN = "passed over: another trial is better"

    def __init__(self, words: str) -> None:
        self.words, self.accepted = words, not words.startswith(("rejected", "passed"))
