"""The syntax of teams, names, ids and rate limits.

Every piece of a caller's text is checked here before it goes into a Redis key or a record's path. None may
contain "/", which separates the segments of a path. So no text can reach another team's records.
"""

import functools
import re
from collections.abc import Iterable
from dataclasses import dataclass

import limits

from isosketch.errors import InvalidOption, NotFound, quote
from isosketch.models.spec_fields import PROJECTION_ID

DEFAULT_TEAM = "default"
MAX_SHARED_TEAMS = 100

TEAM = r"[a-z0-9][a-z0-9_-]{0,62}"
NAME = r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}"
API_KEY_ID = r"[0-9a-f]{16}"

_REFERENCE = re.compile(rf"(?:({TEAM}):)?(?!prj_)({NAME})(?:@([1-9][0-9]{{0,17}}))?")


def is_id(ref: str) -> bool:
    """Whether ``ref`` is a projection id. An id always means the same projection, while a name can move."""
    return re.fullmatch(PROJECTION_ID, ref) is not None


def check_team(team: str) -> str:
    if not re.fullmatch(TEAM, team):
        raise InvalidOption(
            f"{quote(team)} cannot be a team: use 1 to 63 lower-case letters, digits, '-' and '_', "
            "starting with a letter or digit"
        )
    return team


def check_shared_with(owner: str, teams: Iterable[str]) -> tuple[str, ...]:
    """Return the teams to share with as they are stored: sorted, each once, and without the owner."""
    others = tuple(sorted({check_team(team) for team in teams} - {owner}))
    if len(others) > MAX_SHARED_TEAMS:
        raise InvalidOption(f"cannot share with {len(others)} teams; the limit is {MAX_SHARED_TEAMS}")
    return others


@dataclass(frozen=True)
class NameReference:
    """A parsed ``[owner:]name[@version]``. The owner defaults to the caller's team."""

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
    def parse_unversioned(cls, team: str, ref: str) -> "NameReference":
        """Parse a reference to a name itself, which must not have an ``@version``."""
        match = _REFERENCE.fullmatch(ref)
        if match is None or match[3]:
            raise InvalidOption(
                f"{quote(ref)} cannot be a name: use 1 to 128 letters, digits, '.', '-' and '_', "
                "starting with a letter or digit but not with 'prj_'"
            )
        return cls.parse(team, ref)


@functools.lru_cache(maxsize=256)
def parse_rate(rate: str) -> limits.RateLimitItem:
    """Parse one rate limit, such as ``100/second``. It is cached because every limited request calls it."""
    try:
        (item,) = limits.parse_many(rate)
    except ValueError:
        item = None
    if item is None or item.amount < 1:
        raise InvalidOption(f"{quote(rate)} is not a rate; write one such as '100/second' or '5000/minute'")
    return item
