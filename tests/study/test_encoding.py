import datetime
import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from nsm import NsmError, NsmWarning
from nsm.data.blocks.columns import Columns
from nsm.data.encoding import Encoder
from nsm.data.scaling import ColumnKinds, Scaling

TABLE = pd.DataFrame(
    {
        "dose": pd.array([1, None, 3, 9], dtype="Int64"),
        "sex": ["m", "f ", "f", "m"],
        "site": ["a", "b", "c", "N/A"],
        "born": [datetime.date(1970, 1, day) for day in (2, 3, 4, 11)],
        "typed": ["1.5", "2", "3", "4"],
    }
)


def test_expansion_by_hand():
    expansion = Columns.fit(TABLE)
    assert dict(zip(expansion.names, expansion.apply(TABLE).T.tolist(), strict=True)) == {
        "dose": [1, 3, 3, 9],
        "dose (missing)": [0, 1, 0, 0],
        "sex=m": [1, 0, 0, 1],
        "site=a": [1, 0, 0, 0],
        "site=b": [0, 1, 0, 0],
        "site=c": [0, 0, 1, 0],
        "site (missing)": [0, 0, 0, 1],
        "born": [1, 2, 3, 10],
        "typed": [1.5, 2, 3, 4],
    }


def test_the_stored_encoding_is_replayed_on_new_rows():
    encoder = Encoder.fit(TABLE)
    restored = Encoder.from_dict(json.loads(json.dumps(encoder.to_dict())))
    np.testing.assert_array_equal(
        restored.transform(TABLE.iloc[2:, ::-1]), encoder.transform(TABLE)[2:]
    )
    np.testing.assert_allclose(encoder.transform(TABLE)[:, 0], np.array([-3, -1, -1, 5]) / 3)
    with pytest.warns(NsmWarning, match="'z', unseen in training"):
        restored.transform(TABLE.assign(site="z"))


def test_only_the_full_columns_of_a_sparse_matrix_are_standardised():
    matrix = sparse.csr_array([[0, 10, 0], [7, 10, 0], [0, 40, 0], [0, 20, 3.0]])
    expected = matrix.toarray()
    expected[:, 1] = (expected[:, 1] - 20) / np.sqrt(150)
    scaling = Scaling.fit(matrix, ColumnKinds.of(matrix), raw_counts=1)
    np.testing.assert_allclose(scaling.apply(matrix, np.float64).toarray(), expected)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1.0, np.inf] + [2.0] * 40, r"1 infinite value \(row 2\)"),
        ([*map(str, range(40)), "refused"], "refused"),
        ([["a"], ["b"]], "holds lists"),
    ],
)
def test_unusable_columns_are_named(values, message):
    with pytest.raises(NsmError, match=message):
        Encoder.fit(pd.DataFrame({"x": values}))
