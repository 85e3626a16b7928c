import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tasks.store.codec import decode, encode, encode_frame


@dataclass(frozen=True, eq=False)
class Example:
    table: pd.DataFrame
    absent: pd.DataFrame | None = None
    name: str = "null"
    count: int = 3
    included: bool = True
    p_value: float | None = None
    names: tuple[str, ...] = ("a/b", "é")
    classes: tuple[Any, ...] | None = (False, 1, 2.5, "3")
    scoring: dict[str, Any] | None = None


def round_trip(example):
    return decode(Example, {name: content.data for name, content in encode(example).items()})


def test_tables_keep_their_types_and_gaps():
    table = pd.DataFrame(
        {
            "number": [0.1, np.nan, -np.inf],
            "code": [1, 2, 3],
            "text": pd.array(["NA", None, ""], dtype="str"),
            "flag": [True, False, True],
            "flag.with gap": np.array([True, None, False], dtype=object),
        }
    )

    for frame in (table, table.iloc[:0, :4], table[[]]):
        pd.testing.assert_frame_equal(round_trip(Example(frame)).table, frame, check_exact=True)


def test_other_fields_keep_their_values_and_types():
    example = Example(pd.DataFrame({"x": [1]}), p_value=0.1 + 0.2, scoring={"path": "linear", "rows": 5})

    back = round_trip(example)

    assert repr(back) == repr(example)
    assert math.isnan(round_trip(replace(example, p_value=np.float64("nan"))).p_value)


def test_equal_tables_give_equal_bytes_however_they_were_put_together():
    whole = pd.DataFrame(
        {"x": np.arange(5000.0), "site": pd.array([f"s{i % 7}" for i in range(5000)], "str")}
    )

    assert encode_frame(pd.concat([whole[:1234], whole[1234:]])) == encode_frame(whole)
