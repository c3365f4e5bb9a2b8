import pytest

from nsm import NsmError
from nsm.datamodules import TableDataModule


def test_an_ambiguous_file_is_settled_by_reader_options(tmp_path):
    path = tmp_path / "cohort.csv"
    path.write_text("t,site\n" + "1,Zürich\n0,Bern\n" * 10, encoding="cp1252")
    with pytest.raises(NsmError, match=r"--data\.reader"):
        TableDataModule(path=path, treatment="t").raw()
    data = TableDataModule(path=path, treatment="t", reader={"encoding": "cp1252"})
    assert set(data.raw().covariates["site"]) == {"Zürich", "Bern"}
    with pytest.raises(NsmError, match="Did you mean 'encoding'"):
        TableDataModule(path=path, reader={"encodng": "cp1252"})
