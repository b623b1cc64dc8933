"""The package keeps its shape: docs/design.md has the map."""

import ast
import collections
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import pcdqe

ROOT = Path(pcdqe.__file__).parent
ROOMS = """_base version materials spectrum detector counts transport readout files response simulation projection
frequency imaging dose paper export plotting reference course cli __main__""".split()  # noqa: SIM905
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8") for path in ROOT.rglob("*.py")
}
TREES = {name.removesuffix(".__init__"): ast.parse(source) for name, source in SOURCES.items() if name != "__init__"}
FORWARDING = {name for name, source in SOURCES.items() if source.startswith('"""Forwards a released path')}


def imports(module):
    """The modules that one imports, anywhere in it. The package itself is the empty name."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            inner = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name.removeprefix("pcdqe.") in TREES else node.module for name in inner}
    return {name.removeprefix("pcdqe").lstrip(".") for name in found if name.split(".")[0] == "pcdqe"}


@pytest.mark.parametrize("module", sorted(TREES.keys() - FORWARDING))
def test_a_room_imports_only_from_those_above_it(module):
    allowed = ROOMS[: ROOMS.index(module.split(".")[0]) + 1]
    assert {name.split(".")[0] for name in imports(module)} <= set(allowed)


def test_there_is_no_circle_of_imports_not_even_a_lazy_one():
    assert set(graphlib.TopologicalSorter({module: imports(module) for module in TREES}).static_order()) == set(TREES)


def after(code):
    """The package's modules that a new process has loaded after some code."""
    listing = "print(*(name.removeprefix('pcdqe.') for name in sys.modules if name.startswith('pcdqe.')))"
    done = subprocess.run(
        [sys.executable, "-c", f"import sys, pcdqe\n{code}\n{listing}"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return set(done.stdout.split())


def test_the_papers_path_is_short_and_loads_none_of_the_additions():
    loaded = after(
        "response = pcdqe.simulate(pcdqe.Detector.edge_on_silicon(), photons_per_energy=100)\n"
        "pcdqe.projection_dqe(response.binned([5, 30, 60], 1.6), pcdqe.Spectrum.tube(120).through('water', 300))"
    )
    additions = ("drift", "pileup", "matrix", "integration", "summing", "imaging", "frequency", "files", "reading")
    assert not [name for name in loaded if any(word in name for word in additions)]
    sources = [SOURCES.get(name) or SOURCES[f"{name}.__init__"] for name in loaded if not name.startswith("_base")]
    assert sum(source.count("\n") for source in sources) < 3500


def test_what_loads_on_demand_is_reached_from_the_package_alone():
    names = "Drift, bins.Spread, frequency.mtf, projection.crlb, response.CountSpectrum, transport.tracks.Tracks"
    reach = "\n".join(f"pcdqe.{name}" for name in names.split(", "))
    assert "imaging.scan" in after(f"assert 'Scan' in dir(pcdqe)\n{reach}\nfrom pcdqe import *\nScan")
    assert not any(hasattr(pcdqe, name) for name in ("Nothing", "a.b", "(", "__wrapped__"))


def test_few_modules_lie_loose():
    assert len({path.stem for path in ROOT.glob("*.py")} - FORWARDING) <= 12


@pytest.mark.parametrize("room", ["projection", "frequency", "imaging"])
def test_a_task_reads_no_row_of_a_table(room):
    for module in (name for name in TREES if name.split(".")[0] == room):
        used = {node.attr for node in ast.walk(TREES[module]) if isinstance(node, ast.Attribute)}
        assert not used & {"table", "rows", "rows_by_energy", "level"}, module


@pytest.mark.parametrize("module", sorted(TREES))
def test_a_compiled_function_names_its_types(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.FunctionDef) and any(
            ast.unparse(decorator).startswith(("kernel", "inline")) for decorator in node.decorator_list
        ):
            assert "Any" not in ast.unparse(node.args), node.name


def test_no_name_of_a_type_or_a_constant_has_two_meanings():
    """The references are left out: they give one quantity from each of several sources."""
    homes = collections.defaultdict(list)
    for module in (name for name in TREES if not name.startswith("reference")):
        for node in TREES[module].body:
            targets = [name for each in getattr(node, "targets", ()) for name in ast.walk(each)]
            for name in [getattr(node, "name", ""), *(getattr(each, "id", "") for each in targets)]:
                if name[1:] and name[0].isupper():
                    homes[name].append(module)
    assert not {name: modules for name, modules in homes.items() if len(modules) > 1}
