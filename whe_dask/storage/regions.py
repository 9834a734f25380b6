"""Writing regions of one local file, from several threads."""

from pathlib import Path
from typing import Any

from whe_dask.errors import RunError
from whe_dask.storage import places


def write_region(path: str, offset: int, content: Any) -> places.Checksums:
    """The file must exist. Made anew, it would have holes where the regions written before were."""
    content = memoryview(content).cast("B")
    try:
        file = Path(path).open("r+b")  # noqa: SIM115
    except FileNotFoundError:
        raise RunError(f"{path} was removed during the run. The same command makes it again.") from None
    with file:
        file.seek(offset)
        file.write(content)
        file.flush()
        places.start_syncing(file.fileno(), offset, len(content))
    return {places.region(path, offset, len(content)): places.checksum_of([content])}
