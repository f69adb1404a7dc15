"""How much of one resource each team holds, and which teams are active."""

import time
from collections import Counter

ACTIVE_SECONDS = 30


class Shares:
    """A team is active while it holds some of the resource, and for ``ACTIVE_SECONDS`` after it asked."""

    def __init__(self) -> None:
        self.total = 0
        self.held: Counter[str] = Counter()
        self._last_asked: dict[str, float] = {}

    def ask(self, team: str) -> None:
        self._last_asked[team] = time.monotonic()

    def add(self, team: str, amount: int) -> None:
        """Count ``amount`` more for the team. A negative amount gives some back."""
        self.total += amount
        self.held[team] += amount
        if not self.held[team]:
            del self.held[team]

    def recent_teams(self) -> set[str]:
        since = time.monotonic() - ACTIVE_SECONDS
        self._last_asked = {team: asked for team, asked in self._last_asked.items() if asked > since}
        return set(self._last_asked)

    def share_of(self, capacity: float) -> float:
        """Return each active team's equal part of ``capacity``."""
        return capacity / max(1, len(self.recent_teams() | self.held.keys()))
