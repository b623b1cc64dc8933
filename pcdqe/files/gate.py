"""Hits from GATE 9 and GATE 10, read from ROOT files with uproot."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcdqe._base import InputError, numbers, optional
from pcdqe._base.paths import PathLike, as_path, reading
from pcdqe.counts.table import CountTable
from pcdqe.detector import Detector
from pcdqe.files import deposits
from pcdqe.files.placement import Frame
from pcdqe.files.runs import Run

KEV_PER_MEV = 1000.0
OLDEST_UPROOT = (5, 3, 7)  # that works with NumPy 2
_RUN = re.compile(r"_run(\d+)")  # after version 9.3, each run but the first has its own tree: Hits, Hits_run1, ...

Trees = dict[int, Any]  # uproot's trees, by the run in their names, or 0


class Branches(NamedTuple):
    """What a version of GATE calls the columns of its hits. Energies are in MeV and positions in mm."""

    event: str
    deposit: str
    position: tuple[str, ...]
    run: str
    source: tuple[str, ...]


GATE_9 = Branches("eventID", "edep", ("posX", "posY", "posZ"), "runID", ("sourcePosX", "sourcePosY", "sourcePosZ"))
GATE_10 = Branches(
    "EventID",
    "TotalEnergyDeposit",
    ("PostPosition_X", "PostPosition_Y", "PostPosition_Z"),
    "RunID",
    ("EventPosition_X", "EventPosition_Y", "EventPosition_Z"),
)
VERSIONS = (GATE_9, GATE_10, GATE_10._replace(position=("Position_X", "Position_Y", "Position_Z")))


class Hits(NamedTuple):
    """Rows of one file."""

    run: NDArray[Any]
    event: NDArray[Any]
    position_mm: NDArray[Any]
    deposit_kev: NDArray[Any]
    source_mm: NDArray[Any] | None

    def of_runs(self, runs: list[int]) -> "Hits":
        rows = np.flatnonzero(np.isin(self.run, runs))
        return Hits(*(None if column is None else column[rows] for column in self))  # type: ignore[arg-type]


def read_gate(
    detector: Detector,
    frame: Frame,
    paths: PathLike | Sequence[PathLike],
    incident_kev: ArrayLike,
    photons: deposits.Photons,
    parallel_beam: bool,
    tree: str | None,
) -> CountTable:
    """See :meth:`pcdqe.Response.from_gate`."""
    files = [as_path(path) for path in (paths if isinstance(paths, list | tuple) else [paths])]  # type: ignore[arg-type]
    energies = [deposits.energy_of(kev) for kev in numbers("incident_kev", incident_kev)]
    incident = deposits.photons_by_energy(photons, energies)
    if not isinstance(parallel_beam, bool | np.bool_):
        raise InputError(f"parallel_beam must be True or False, not {parallel_beam!r:.60}.")
    if len({file.resolve() for file in files}) != len(files) or not files:
        raise InputError("paths must name at least one file, and none twice.")
    by_run = len(files) == 1 and len(energies) > 1
    if not by_run and len(energies) not in (1, len(files)):
        raise InputError(f"incident_kev needs one energy, or one for each of {len(files)} files, not {len(energies)}.")
    sizes = []
    for file in files:
        with _open_hits(file, tree, parallel_beam, by_run) as (trees, _):
            sizes.append(sum(int(hits.num_entries) for hits in trees.values()))

    sources = defaultdict(list)  # for each energy, the numbers of its files or of its runs
    for i, kev in enumerate(energies if by_run or len(energies) > 1 else energies * len(files)):
        sources[kev].append(i)
    deposits.require_room(sum(sizes), sizes[0] if by_run else max(sum(sizes[i] for i in s) for s in sources.values()))

    def runs() -> Iterator[Run]:
        whole = _read(files[0], tree, parallel_beam) if by_run else None
        if whole is not None and whole.run.size and not 0 <= whole.run.min() <= whole.run.max() < len(energies):
            raise InputError(
                f"{files[0]} has runs {whole.run.min()} to {whole.run.max()}, and incident_kev has {len(energies)} "
                "energies. Give one for each run, from run 0."
            )
        for kev, count in incident.items():
            if whole is not None:
                parts = [whole.of_runs(sources[kev])]
            else:
                parts = [_read(files[i], tree, parallel_beam) for i in sources[kev]]
            yield _joined(kev, count, parts, parallel_beam)

    return deposits.table_of(runs(), detector, frame, sum(sizes))


def _joined(kev: float, photons: int, parts: list[Hits], with_entries: bool) -> Run:
    """One run from several. Event numbers start again in each file and run, so those that follow are moved up."""
    events, following = [np.empty(0, np.int64)], 0
    for part in parts:
        event = part.event.astype(np.int64)
        for run in np.unique(part.run):
            rows = part.run == run
            event[rows] += following
            following = int(event[rows].max()) + 1
        events.append(event)
    points = np.empty((0, 3), np.float32)
    return Run(
        kev,
        photons,
        np.concatenate(events),
        np.concatenate([points, *(part.position_mm for part in parts)]),
        np.concatenate([np.empty(0), *(part.deposit_kev for part in parts)]),
        np.concatenate([points, *(part.source_mm for part in parts)]) if with_entries else None,
    )


def _read(path: Path, tree: str | None, parallel_beam: bool) -> Hits:
    with _open_hits(path, tree, parallel_beam, by_run=False) as (trees, branches):

        def column(name: str) -> NDArray[Any]:
            values = np.concatenate([hits[name].array(library="np") for hits in trees.values()])
            whole = name in (branches.event, branches.run)
            if values.ndim != 1 or values.dtype.kind not in "iuf":
                raise InputError(f"In {path}, {name} is not one number for each hit. Use GATE's own output.")
            if whole and values.size and not (values.min() >= 0 and (values % 1 == 0).all()):
                raise InputError(f"In {path}, {name} holds more than whole numbers from 0. Use GATE's own output.")
            return values

        runs = np.repeat(list(trees), [int(hits.num_entries) for hits in trees.values()])
        has_runs = all(branches.run in hits.keys() for hits in trees.values())  # noqa: SIM118
        return Hits(
            run=np.where(runs, runs, column(branches.run)) if has_runs else runs,
            event=column(branches.event),
            position_mm=np.column_stack([column(name) for name in branches.position]),
            deposit_kev=column(branches.deposit).astype(np.float64) * KEV_PER_MEV,
            source_mm=np.column_stack([column(name) for name in branches.source]) if parallel_beam else None,
        )


@contextlib.contextmanager
def _open_hits(path: Path, tree: str | None, parallel_beam: bool, by_run: bool) -> Iterator[tuple[Trees, Branches]]:
    """A file's trees of hits, once they are known to have the branches that are needed."""
    uproot = optional("uproot", "Reading GATE files", extra="gate")
    with reading(path) as stream:  # uproot would take a colon in a name for an object or an address
        if stream.read(4) != b"root":
            raise InputError(f"{path} is not a ROOT file. Turn on GATE's ROOT output, or use Response.from_deposits.")
        try:
            with uproot.open(stream, array_cache=None) as file:
                trees, branches = _find_hits(file, path, tree)
                for needed, names, cure in [
                    (parallel_beam, branches.source, "Record them, or leave out parallel_beam."),
                    (by_run and len(trees) == 1, (branches.run,), "Record it, or give each energy its own file."),
                ]:
                    if needed and not all(set(names) <= set(hits.keys()) for hits in trees.values()):
                        raise InputError(f"The hits in {path} lack {', '.join(names)}. {cure}")
                yield trees, branches
        except (InputError, MemoryError):
            raise
        except Exception as error:  # uproot meets damage with errors of many kinds
            too_old = tuple(map(int, re.findall(r"\d+", uproot.__version__)[:3])) < OLDEST_UPROOT
            failure = f"uproot {uproot.__version__} failed ({error!r:.100})"
            if too_old or isinstance(error, ImportError):
                cure = "python -m pip install --upgrade uproot"
                raise ImportError(f"{failure}. It is too old, or lacks a part. Run: {cure}") from error
            raise InputError(
                f"{path} is damaged or was cut short: {failure}. Copy it again, or rerun GATE to its end."
            ) from error


def _find_hits(file: Any, path: Path, wanted: str | None) -> tuple[Trees, Branches]:
    kinds = file.classnames(cycle=False)
    trees = [name for name, kind in kinds.items() if kind.startswith(("TTree", "TNtuple", "ROOT::RNTuple"))]
    chosen = [name for name in trees if wanted in (None, name, _RUN.sub("", name))]
    if not chosen:
        raise InputError(
            f"{path} has no tree {wanted or 'of hits'!r:.60}. Its trees are: {', '.join(trees) or 'none'}."
        )
    lacks = {
        (name, branches): [each for each in (branches.event, branches.deposit, *branches.position) if each not in held]
        for name, held in ((name, set(file[name].keys())) for name in chosen)
        for branches in VERSIONS
    }
    found = {name: branches for (name, branches), missing in reversed(lacks.items()) if not missing}
    # GATE 10 gives its digitized singles the same branches as its hits.
    chosen = [name for name in chosen if name in found]
    chosen = [name for name in chosen if "hit" in name.lower()] or chosen
    if not chosen:
        nearest = min(lacks, key=lambda key: len(lacks[key]))
        raise InputError(
            f"In {path}, the tree {nearest[0]} lacks {', '.join(lacks[nearest])}. Run GATE again, and record that too."
        )
    if len(groups := sorted({_RUN.sub("", name) for name in chosen})) > 1:
        raise InputError(f"{path} has several trees that may be the hits: {', '.join(groups)}. Choose one with tree=.")
    return {int(run[1]) if (run := _RUN.search(name)) else 0: file[name] for name in chosen}, found[chosen[0]]
