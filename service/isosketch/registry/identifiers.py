"""How teams, names, ids and rates are spelled.

Nothing enters a Redis key or field without passing here, and none of these may hold the "/" that separates
a field's parts. That is what keeps one team's records from being reached through another's text.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import limits

from isosketch.errors import InvalidOption, NotFound, quote

DEFAULT_TEAM = "default"
MAX_SHARED_TEAMS = 100

TEAM = r"[a-z0-9][a-z0-9_-]{0,62}"
NAME = r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}"
PROJECTION_ID = r"prj_[0-9a-f]{32}"
MATRIX_ADDRESS = r"mat_[0-9a-f]{32}"

_REFERENCE = re.compile(rf"(?:({TEAM}):)?(?!prj_)({NAME})(?:@([1-9][0-9]{{0,17}}))?")


def is_id(ref: str) -> bool:
    """Whether ``ref`` is a projection id, which always means the same map, and not a name, which moves."""
    return re.fullmatch(PROJECTION_ID, ref) is not None


def check_team(team: str) -> str:
    if not re.fullmatch(TEAM, team):
        raise InvalidOption(
            f"{quote(team)} cannot be a team: use 1 to 63 lower-case letters, digits, '-' and '_', "
            "starting with a letter or digit"
        )
    return team


def check_audience(owner: str, teams: Iterable[str]) -> tuple[str, ...]:
    """The teams that something is shared with, in stored form."""
    audience = tuple(sorted({check_team(team) for team in teams} - {owner}))
    if len(audience) > MAX_SHARED_TEAMS:
        raise InvalidOption(f"cannot share with {len(audience)} teams; the most is {MAX_SHARED_TEAMS}")
    return audience


@dataclass(frozen=True)
class NameReference:
    """``[owner:]name[@version]``."""

    owner: str
    name: str
    version: int | None

    @classmethod
    def parse(cls, team: str, ref: str) -> "NameReference":
        match = _REFERENCE.fullmatch(ref)
        if match is None:
            raise NotFound(
                f"{quote(ref)} is neither a projection id ('prj_' and 32 hex digits) "
                "nor a name (name, name@3 or team:name)"
            )
        return cls(match[1] or team, match[2], int(match[3]) if match[3] else None)

    @classmethod
    def parse_whole(cls, team: str, ref: str) -> "NameReference":
        """A reference to a name itself, not to one of its versions."""
        match = _REFERENCE.fullmatch(ref)
        if match is None or match[3]:
            raise InvalidOption(
                f"{quote(ref)} cannot be a name: use 1 to 128 letters, digits, '.', '-' and '_', "
                "starting with a letter or digit but not with 'prj_'"
            )
        return cls.parse(team, ref)


def parse_rate(rate: str) -> limits.RateLimitItem:
    try:
        (item,) = limits.parse_many(rate)
    except ValueError:
        item = None
    if item is None or item.amount < 1:
        raise InvalidOption(f"{quote(rate)} is not a rate; write one such as '100/second' or '5000/minute'")
    return item
