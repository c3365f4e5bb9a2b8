import pytest

from nsm import NsmError
from nsm.datamodules import TableDataModule


def test_an_ambiguous_file_is_settled_by_reader_options(tmp_path):
    path = tmp_path / "cohort.csv"
    path.write_text("t,seen\n" + "1,01/02/2020\n0,01/03/2020\n" * 10)
    with pytest.raises(NsmError, match=r"--data\.reader"):
        TableDataModule(path=path, treatment="t").raw()
    data = TableDataModule(path=path, treatment="t", reader={"date_order": "dmy"})
    assert set(data.raw().covariates["seen"].dt.month) == {2, 3}
    with pytest.raises(NsmError, match="Did you mean 'encoding'"):
        TableDataModule(path=path, reader={"encodng": "cp1252"})
