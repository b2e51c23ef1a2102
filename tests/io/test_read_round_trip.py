"""Whatever table is written, in whatever dialect, comes back bit for bit."""

import csv
import io
import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import torchpf as pf

NUMBERS = st.floats(allow_infinity=False) | st.integers(-2000, 2000).map(float)
NAMES = ["flow", "Sea level", "NINO3.4", "température", "a,b;c", '5" gauge', "=1+1", "u/v"]
CLOCKS = {
    "year": lambda step: str(1870 + step),
    "month": lambda step: str(np.datetime64("1999-12") + step),
    "day": lambda step: str(np.datetime64("2020-02-27") + step),
    "minute": lambda step: str(np.datetime64("2019-12-31T23:00") + 10 * step),
    "model": lambda step: repr(step * 0.1),
}


@st.composite
def tables(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
    gaps = draw(st.lists(st.integers(1, 40), max_size=10))
    steps = np.cumsum([1, 1, *gaps])
    row = st.lists(NUMBERS, min_size=len(names), max_size=len(names))
    return names, steps, np.array(draw(st.lists(row, min_size=len(steps), max_size=len(steps))))


@settings(max_examples=200)
@given(
    table=tables(),
    separator=st.sampled_from(",;\t "),
    decimal=st.sampled_from(".,"),
    blank=st.sampled_from(["", "NaN", "NA", "MM", "-12345.5"]),
    clock=st.sampled_from(list(CLOCKS)),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    above=st.sampled_from(["", "# a note, with 2 numbers: 3", "A title", "Station: 17"]),
    below=st.sampled_from(["", "Source: a gauge", "# end"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    newest_first=st.booleans(),
)
def test_round_trip(
    table, separator, decimal, blank, clock, encoding, line_end, above, below, quoting, newest_first
):
    warnings.filterwarnings("ignore", ".*(looks like a code|no values at all|are uneven)")
    names, steps, values = table
    blank = blank or ("NA" if separator == " " else "")
    rows = [
        [CLOCKS[clock](int(step)), *(blank if np.isnan(x) else repr(x) for x in row)]
        for step, row in zip(steps, values.tolist(), strict=True)
    ]
    rows = [[cell.replace(".", decimal) for cell in row] for row in rows]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=line_end, quoting=quoting)
    writer.writerows([["time", *names], *(rows[::-1] if newest_first else rows)])
    content = (above + line_end + text.getvalue() + below).encode(encoding)

    def read(**settings):
        return pf.read_observations(
            io.BytesIO(content), names, "time", ["MM", -12345.5], **settings
        )

    try:
        observations = read()
    except ValueError as error:  # such as 1,125 alone in its column
        assert "is ambiguous. Pass decimal=" in str(error)
        observations = read(decimal=decimal)
    assert_array_equal(observations.values, values)
    assert_array_equal(observations.steps, steps)
    assert observations.names == tuple(names)
