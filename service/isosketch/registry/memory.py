"""What one process remembers of the store, so that it can tell when Redis has gone back to an older state.

It remembers the records whose loss would do harm silently: revoked API keys, withdrawn signing keys, and
names with their versions. A record in Redis only ever moves forward, so one that is behind has been undone.
"""

from isosketch.errors import Conflict, DamagedRecord
from isosketch.registry.records import KINDS, ApiKey, Name, NameVersion, StoredRecord, WithdrawnKeys

_REMEMBERED = (ApiKey, WithdrawnKeys, Name, NameVersion)


def is_behind(record: StoredRecord | None, earlier: StoredRecord) -> bool:
    """Whether ``record`` lacks or contradicts something in an ``earlier`` copy that must never be undone."""
    try:
        return record is None or record.merged_with(earlier) != record
    except Conflict:
        return True


class Memory:
    """Records as they are stored, which takes less memory than their models and is quicker to compare.

    Attributes:
        commits: The highest count of commits that Redis has confirmed.
        changed_names: The paths of the names that have changed since their versions were last read.
    """

    def __init__(self) -> None:
        self.commits = 0
        self.changed_names: set[str] = set()
        self._stored: dict[str, bytes] = {}

    def paths(self) -> list[str]:
        return [*self._stored]

    def stored(self, path: str) -> bytes | None:
        return self._stored.get(path)

    def recall(self, path: str) -> StoredRecord | None:
        return _parse(path, self._stored.get(path))

    def forget(self, path: str) -> None:
        del self._stored[path]

    def note(self, record: StoredRecord) -> None:
        """Remember a record, unless a later state of it is known."""
        if not isinstance(record, _REMEMBERED) or (isinstance(record, ApiKey) and not record.revoked_at):
            return
        known = self.recall(record.path)
        if known is None or not is_behind(record, known):
            self._stored[record.path] = record.to_stored()
            if isinstance(record, Name):
                self.changed_names.add(record.path)
                self.note(record.newest_version())

    def agrees(self, path: str, stored: bytes | None, remembered: bytes | None) -> bool:
        """Learn from a read. Return False if the record is behind the remembered one.

        ``remembered`` must date from before the read, or a concurrent write would look like a rollback.
        """
        if stored == remembered:
            return True
        try:
            record, earlier = _parse(path, stored), _parse(path, remembered)
        except DamagedRecord:
            return True  # Whoever uses the record reports that.
        if earlier is not None and is_behind(record, earlier):
            return False
        if record is not None:
            self.note(record)
        return True


def _parse(path: str, stored: bytes | None) -> StoredRecord | None:
    """Return the record, or None if there is none or its kind is not remembered."""
    kind = KINDS.get(path.partition("/")[0])
    return kind.from_stored(path, stored) if stored is not None and kind in _REMEMBERED else None
