"""A program written against a release keeps working: `released/` records each one's interface and pickles."""

import json
import pickle
from functools import cache
from pathlib import Path

import pytest

import fepanel as fp
from tests.interface import interface, returned_objects

RELEASED = Path(__file__).parent / "released"
today = cache(interface)


def by_position(parameters):
    return [name for name, kind, _ in parameters if kind != "KEYWORD_ONLY"]


@pytest.mark.parametrize("file", sorted(RELEASED.glob("*.json")), ids=lambda file: file.stem)
def test_names_arguments_and_defaults_are_kept(file):
    released = json.loads(file.read_text())
    assert released.keys() - today().keys() == set()
    for name, old in released.items():
        if old is None:
            continue
        new = today()[name]
        assert by_position(new)[: len(by_position(old))] == by_position(old), name
        defaults, before = ({key: default for key, _, default in found} for found in (new, old))
        assert before.keys() <= defaults.keys(), name
        assert all(defaults[key] == default for key, default in before.items() if default is not None), name
        assert all(defaults[key] is not None for key in defaults.keys() - before.keys()), name


@pytest.mark.parametrize("file", sorted(RELEASED.glob("*.pickle")), ids=lambda file: file.stem)
def test_a_pickle_of_an_older_version_says_so(file):
    with pytest.raises(fp.FepanelError, match=r"made by fepanel 0\.1\.0.*same version"):
        pickle.loads(file.read_bytes())


@pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
def test_a_pickle_of_a_later_version_says_so():
    for thing in returned_objects().values():
        if isinstance(thing, fp.Result | fp.Results | fp.Table | fp.Diagnosis):
            stored = pickle.dumps(thing)
            assert repr(pickle.loads(stored)) == repr(thing)
            with pytest.raises(fp.FepanelError, match=r"made by fepanel 9\.9\.9"):
                pickle.loads(stored.replace(fp.__version__.encode(), b"9.9.9"))
