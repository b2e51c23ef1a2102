"""Inputs that stand in the rows of the observations."""

import numpy as np

from torchpf.io.forcing.curves import interval_means, piece_edges
from torchpf.io.forcing.gaps import InputRows, mark_gaps
from torchpf.io.time.timeline import Timeline


def place_own_inputs(inputs: InputRows, timeline: Timeline, between: str) -> np.ndarray:
    """One row `(N, *batch, u)` for each step, or each exact time. The points are the places."""
    earliest, last = float(inputs.points[0]), inputs.points[-1]
    if timeline.exact:
        bounds, reach = np.append(0.0, timeline.places), earliest
    else:
        inputs.check_size(last, "Check dt= and start=")
        bounds = np.arange(last + 1.0) if last else np.zeros(2)
        inputs, reach = mark_gaps(inputs, strict=True)
        reach = reach or 1.0
    # One absent row stands for all the time before the first row's own.
    if between == "lead" and earliest > reach:
        inputs, reach = inputs.with_absent(np.array([earliest - reach])), earliest - reach
    elif between != "lead" and earliest > 0:
        inputs = inputs.with_absent(np.zeros(1))
    edges = piece_edges(inputs.points, between, reach)
    return interval_means(inputs, between, edges, bounds, needed=len(bounds) - 1)


def warn_of_unused_row(inputs: InputRows, placed: np.ndarray, values: np.ndarray) -> None:
    """For a first row at step 0, whose `values` then meet other inputs than those beside them."""
    own = inputs.values[0]
    if not np.isnan(values[0]).all() and (~np.isnan(own) & (own != placed[0])).any():
        inputs.table.warnings.append(
            f"{inputs.table.where(int(inputs.rows[0]))} is at step 0, so its inputs lead to "
            "nothing and were left out; its values see those of the next row. Pass start=0 to "
            "confirm, an earlier start= to use them, or between='hold' if a row's inputs act "
            "after its time"
        )
