"""The largest source that is read."""

MOST_BYTES = 10**9  # of a file, and of what a compressed one unpacks to
MOST_CELLS = 10**8  # rows times columns

REMEDY = "Cut out the part that you need with pandas or xarray, and pass that object"


def check_bytes(source: str, size: int, verb: str = "is") -> None:
    if size > MOST_BYTES:
        raise ValueError(f"{source} {verb} more than the limit of {MOST_BYTES:,} bytes. {REMEDY}")


def check_cells(source: str, count: int) -> None:
    if count > MOST_CELLS:
        raise ValueError(f"{source} has more than the limit of {MOST_CELLS:,} cells. {REMEDY}")
