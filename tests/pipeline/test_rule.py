"""The rule for what a batch may replace or remove, for every input."""

from itertools import product

from whe_dask.batch.rule import Action, Facts, Found, Origin, Wish, decide, outcome

# The first row that fits holds, and a dot fits anything.
TABLE = """
wish         found     origin    overwrite  prune  action
MAKE         NOTHING   .         .          .      WRITE
MAKE         OBSTACLE  .         .          .      REFUSE_OBSTACLE
MAKE         STRANGER  .         False      .      REFUSE_STRANGER
MAKE         STRANGER  .         True       .      REPLACE
MAKE         .         OTHER     False      .      REFUSE_OTHER
MAKE         EDITED    .         False      .      KEEP_EDIT
MAKE         EDITED    .         True       .      REPLACE_EDIT
MAKE         INTACT    CURRENT   False      .      KEEP
MAKE         INTACT    .         .          .      REPLACE
MAKE         DAMAGED   .         .          .      REPLACE
.            EDITED    .         .          .      KEEP_EDIT
.            NOTHING   .         .          .      LEAVE
.            STRANGER  .         .          .      LEAVE
.            OBSTACLE  .         .          .      LEAVE
.            .         OTHER     .          .      LEAVE
LEAVE        .         .         .          .      LEAVE
SOURCE_GONE  .         .         .          False  OFFER_TO_PRUNE
SOURCE_GONE  .         .         .          True   REMOVE
WRONG        .         .         .          .      REMOVE
"""
ROWS = [line.split() for line in TABLE.strip().splitlines()[1:]]


def test_every_input():
    for found, origin, wish, overwrite, prune in product(Found, Origin, Wish, (False, True), (False, True)):
        cells = (wish.name, found.name, origin.name, str(overwrite), str(prune))
        row = next(row for row in ROWS if all(own in (".", cell) for own, cell in zip(row, cells, strict=False)))
        assert decide(Facts(found, origin, wish, overwrite, prune)).name == row[-1], cells


def test_every_action_without_work_has_a_status():
    statuses = {outcome(action, "target")[0] for action in Action if not action.writes}
    assert statuses == {"unchanged", "edited", "stale", "removed", "failed"}
