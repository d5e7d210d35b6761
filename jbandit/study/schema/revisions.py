"""Defaults that have changed. A stored result or an unfinished run keeps those that it began with.

Revision 2 turned on the leash of fitted-cost. Stored work that names no revision is of revision 1.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

from jbandit.controllers import FittedCost

if TYPE_CHECKING:
    from jbandit.study.schema.study import Study

REVISION = 2


def _unstated(entry: Any) -> bool:
    return entry.family is not None and entry.family.model is FittedCost and "leash" not in entry.stated


def is_affected(study: "Study") -> bool:
    return any(map(_unstated, study.entries))


def at_revision(study: "Study", revision: Any) -> "Study":
    if revision >= min(study.revision, REVISION) or not is_affected(study):
        return study
    entries = [
        dataclasses.replace(e, settings=e.settings | {"leash": False}) if _unstated(e) else e for e in study.entries
    ]
    note = "This study began before fitted-cost had a leash, so it runs with leash = false and keeps its numbers."
    return dataclasses.replace(study, entries=tuple(entries), revision=1, notes=(*study.notes, note))


def mark(study: "Study") -> dict[str, int]:
    """For the [resolved] table. It stays as it was for other studies, whose old and new results can then be merged."""
    return {"revision": study.revision} if study.revision > 1 and is_affected(study) else {}
