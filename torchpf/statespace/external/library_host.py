"""A script that makes one call of a shared library, on the files that an executable would get.

It imports only the standard library, so that it starts quickly.
"""

import array
import ctypes
import sys


def _read(name: str) -> "ctypes.Array[ctypes.c_double]":
    with open(name, "rb") as file:
        values = array.array("d", file.read())
    return (ctypes.c_double * len(values)).from_buffer_copy(values)


def main(library: str, symbol: str, step: str, seed: str) -> None:
    try:
        function = ctypes.CDLL(library)[symbol]
    except (OSError, AttributeError) as error:
        sys.exit(f"cannot load {symbol}: {error}")
    state, extras, status = _read("state.in"), _read("extras.in"), ctypes.c_int(0)
    dim, count, *others = (
        ctypes.byref(ctypes.c_int(int(each))) for each in (len(state), len(extras), step, seed)
    )
    function.restype = None
    function(state, dim, extras, count, *others, ctypes.byref(status))
    if status.value:
        sys.exit(f"{symbol} set its status to {status.value}")
    with open("state.out", "wb") as file:
        file.write(state)


if __name__ == "__main__":
    main(*sys.argv[1:])
