"""The one rule: a batch replaces or removes only what a batch wrote, from this source, and nobody has changed."""

from dataclasses import dataclass
from enum import Enum, auto


class Found(Enum):
    """What is at a target."""

    NOTHING = auto()
    # A batch wrote these three. Damaged is what is empty, cut short, or fails its checksum. All else is an edit.
    INTACT = auto()
    DAMAGED = auto()
    EDITED = auto()
    # No batch wrote these two. An obstacle is something that the target cannot stand in for, such as a user's folder.
    STRANGER = auto()
    OBSTACLE = auto()


class Origin(Enum):
    """What a batch made it from."""

    # This source as it is now, wherever it lay, and with this run's settings.
    CURRENT = auto()
    # This source, but it has changed in its place or the settings have.
    OUTDATED = auto()
    OTHER = auto()


class Wish(Enum):
    """What this run wants of a target."""

    MAKE = auto()
    # It did not select the source, or could not see it.
    LEAVE = auto()
    SOURCE_GONE = auto()
    # It selected the source, and the target must not stay: a label map that was tone-mapped, for example.
    WRONG = auto()


class Action(Enum):
    WRITE = auto()
    KEEP = auto()
    REPLACE = auto()
    REPLACE_EDIT = auto()
    KEEP_EDIT = auto()
    LEAVE = auto()
    OFFER_TO_PRUNE = auto()
    REMOVE = auto()
    REFUSE_STRANGER = auto()
    REFUSE_OBSTACLE = auto()
    REFUSE_OTHER = auto()

    @property
    def writes(self) -> bool:
        return self in (Action.WRITE, Action.REPLACE, Action.REPLACE_EDIT)


@dataclass(frozen=True)
class Facts:
    found: Found
    origin: Origin
    wish: Wish
    overwrite: bool = False
    prune: bool = False


def decide(facts: Facts) -> Action:
    return _to_make(facts) if facts.wish is Wish.MAKE else _not_to_make(facts)


def _to_make(facts: Facts) -> Action:
    if facts.found is Found.NOTHING:
        return Action.WRITE
    if facts.found is Found.OBSTACLE:
        return Action.REFUSE_OBSTACLE
    if facts.overwrite:
        return Action.REPLACE_EDIT if facts.found is Found.EDITED else Action.REPLACE
    if facts.found is Found.STRANGER:
        return Action.REFUSE_STRANGER
    if facts.origin is Origin.OTHER:
        return Action.REFUSE_OTHER
    if facts.found is Found.EDITED:
        return Action.KEEP_EDIT
    return Action.KEEP if facts.found is Found.INTACT and facts.origin is Origin.CURRENT else Action.REPLACE


def _not_to_make(facts: Facts) -> Action:
    if facts.found is Found.EDITED:
        return Action.KEEP_EDIT
    if facts.found not in (Found.INTACT, Found.DAMAGED) or facts.origin is Origin.OTHER or facts.wish is Wish.LEAVE:
        return Action.LEAVE
    return Action.REMOVE if facts.wish is Wish.WRONG or facts.prune else Action.OFFER_TO_PRUNE


# The status and the cause in a report, for the actions that need no work. {why} is the reason for the wish.
_OUTCOMES = {
    Action.KEEP: ("unchanged", ""),
    Action.KEEP_EDIT: ("edited", "{why} Someone has changed it since a batch wrote it, so it is kept."),
    Action.LEAVE: ("stale", "This run did not make it again."),
    Action.OFFER_TO_PRUNE: ("stale", "{why} --prune removes it."),
    Action.REMOVE: ("removed", "{why}"),
    Action.REFUSE_STRANGER: ("failed", "{target} exists, and no batch wrote it. Remove it, or give --overwrite."),
    Action.REFUSE_OBSTACLE: (
        "failed",
        "{target} is a folder or a file of another kind, and no batch wrote it. Remove it, or choose another target.",
    ),
    Action.REFUSE_OTHER: (
        "failed",
        "{target} was made from another source, {source}. Choose another target, or replace it with --overwrite.",
    ),
}
REPLACED_EDIT = "Someone had changed it, and --overwrite replaces that."
REPLACED_DAMAGED = "It was empty, cut short or failed its checksum, so it is made again."


def outcome(action: Action, target: str, source: str = "", why: str = "") -> tuple[str, str | None]:
    """The status and the cause to report. `source` is that of what is at the target."""
    status, cause = _OUTCOMES[action]
    return status, cause.format(target=target, source=source, why=why).strip() or None
