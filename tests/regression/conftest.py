import pandas as pd
import pytest


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "height": [1.5, 2.0, 0.5, 3.0, 2.5, 1.0],
            "colour": ["red", "blue", "green", "red", "blue", "red"],
            "count": pd.array([3, 1, 4, 1, 5, 9], dtype="Int64"),
            "size": pd.Categorical(list("SLSLLS"), categories=["XS", "S", "M", "L"]),
            "wet": pd.array([True, False, False, True, True, False], dtype="boolean"),
        },
        index=list("uvwxyz"),
    )
