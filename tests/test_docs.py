import inspect
import re
from pathlib import Path

import pytest

import mne_kfa as kfa

DOC = Path(__file__).parents[1] / "doc"
PUBLIC = sorted(set(kfa.__all__) - {"__version__"})


def test_the_api_page_lists_every_public_name_once():
    listed = re.findall(r"^   (\w+)$", (DOC / "api.rst").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == PUBLIC


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_and_their_members_have_docstrings(name):
    public = getattr(kfa, name)
    # A dataclass without a docstring is given its signature as one.
    assert public.__doc__ and not public.__doc__.startswith(f"{name}(")
    if inspect.isclass(public):
        members = inspect.getmembers(public, lambda m: callable(m) or isinstance(m, property))
        assert not [key for key, member in members if key[0] != "_" and not inspect.getdoc(member)]


def test_the_page_of_figures_includes_every_part():
    included = re.findall(r"include:: figures/(\S+)", (DOC / "figures.rst").read_text("utf-8"))
    assert sorted(included) == sorted(path.name for path in DOC.glob("figures/*.inc"))
