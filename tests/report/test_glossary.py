"""The short forms in a table's cells, and the note that spells them out."""

import pytest

import fepanel as fp


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
def test_a_name_that_only_lost_its_qualifier_is_not_said_twice():
    df, index = fp.datasets.investment(firms=20, years=25), ("firm", "year")
    fits = [fp.pardl("I ~ CF", df, index, model="mg"), fp.fama_macbeth("I ~ CF", df, index, lag=2)]
    note = " ".join(str(fp.etable(fits)).split())
    assert "Mean group (error correction)" in note
    assert "Mean group:" not in note
    assert "FM-NW (2): Fama-MacBeth, Newey-West (lag 2)" in note
