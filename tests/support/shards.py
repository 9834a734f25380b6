"""What must be equal after shards and after a single run."""

import csv
import io
import json

from tests.support.scans import contents

# These depend on the moment, and on how many scans shared the machine.
_OF_THE_RUN = ("seconds", "plan")


def comparable(folder):
    """The bytes of each file that is not hidden, and the rows of the reports."""
    found = {name.as_posix(): own for name, own in contents(folder).items() if not name.parts[0].startswith(".")}
    report = json.loads(found.pop("whe-report.json"))
    rows = [*report.pop("volumes"), *csv.DictReader(io.StringIO(found.pop("whe-report.csv").decode()))]
    return found, report, [{name: own for name, own in row.items() if name not in _OF_THE_RUN} for row in rows]
