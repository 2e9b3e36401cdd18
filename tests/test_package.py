import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import mne_kfa

ROOT = Path(__file__).parents[1]
# As in doc/architecture.rst, from the bottom up.
LAYERS = [
    {"_arrays", "_settings", "_version"},
    {"_recording", "_kalman"},
    {"_viz"},
    {"_physiology", "_response", "_motion", "_simulation"},
    {"_results", "_published", "_realtime", "_balloon", "_inverse", "_quality"},
    {"_pipeline", "_group"},
    {"_reading", "_report"},
    {"_cli", "_comparison"},
    {"__init__", "__main__"},
]


def read_imports():
    """Yield the importing module and the imported name, as parts, for every import anywhere."""
    for path in sorted((ROOT / "mne_kfa").rglob("*.py")):
        module = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((module, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = [*module[: -node.level], *(node.module.split(".") if node.module else [])]
                yield from ((module, [*base, alias.name]) for alias in node.names)


IMPORTS = list(read_imports())


def test_imports_run_one_way():
    layer = {name: height for height, names in enumerate(LAYERS) for name in names}
    edges = {(module[1], name[1]) for module, name in IMPORTS if name[0] == "mne_kfa"}
    assert {part for edge in edges for part in edge} == set(layer)
    assert not {(a, b) for a, b in edges if a != b and layer[a] <= layer[b]}


def test_the_kalman_core_knows_nothing_of_mne():
    used = {name[0] for module, name in IMPORTS if module[1] == "_kalman"}
    assert "numpy" in used and "mne" not in used


def test_no_private_name_of_another_library_is_imported():
    foreign = [name for _, name in IMPORTS if name[0] != "mne_kfa"]
    assert ["mne", "io", "BaseRaw"] in foreign
    assert not [name for name in foreign if any(re.match("_[^_]", part) for part in name)]


def test_every_imported_library_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    requirements = [*project["dependencies"], *extras["bids"], *extras["dask"], *extras["lsl"]]
    declared = {requirement.split(">=")[0] for requirement in requirements}
    imported = {name[0] for _, name in IMPORTS} - {"mne_kfa", *sys.stdlib_module_names}
    distributions = packages_distributions()
    needed = {distributions.get(name, [name])[0].lower().replace("_", "-") for name in imported}
    assert needed <= declared


def test_importing_the_package_loads_nothing_slow():
    code = "import sys, mne_kfa; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "mne_kfa" in loaded and not {"numba", "mne_nirs"} & set(loaded)


def test_the_citation_has_this_version():
    assert f"\nversion: {mne_kfa.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
