from importlib.metadata import metadata
from importlib.resources import files


def test_rotterdam_has_rs_rows_and_the_added_columns(df):
    assert df.shape == (2982, 17)
    assert list(df["size"].cat.categories) == ["<=20", "20-50", ">50"]
    assert (df["years"] == df["dtime"] / 365.25).all()
    assert (df["node_positive"] == (df["nodes"] > 0)).all()
    assert not df.isna().any().any()


def test_the_datas_licence_is_shipped_and_declared():
    assert "Royston" in files("qinact.datasets").joinpath("NOTICE").read_text()
    assert "LGPL" in metadata("qinact")["License-Expression"]
