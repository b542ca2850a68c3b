"""An iteration of each criterion, and one with fresh lattices, in turns with HMMIRest."""

import shutil
from collections import defaultdict
from pathlib import Path

from experiments.speed.htk_peer import Htk
from experiments.speed.table import US, Figures, Row, beside
from experiments.speed.timed_runs import Bench

_FRESH = "MMI with fresh lattices"
_METHODS = {
    "MMI": ("criterion.name=mmi",),
    "MPE": ("criterion.name=mpe",),
    "MCE": ("criterion.name=mce",),
    _FRESH: ("criterion.name=mmi", "hypotheses.refresh=always"),
}


def iterations(bench: Bench, htk: Htk | None, its_own: Path | None) -> list[Row]:
    """HMMIRest gets our model and lattices. Fresh ones are set against `its_own` fixed ones."""
    hours, folder = bench.whole_run(0)["hours"], bench.out / "iterations"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    if htk:
        htk.export(bench.run, folder / "exported")
    copied = htk.copy(its_own, folder / "own", hours) if htk and its_own else 0
    ours: dict[str, list[Figures]] = defaultdict(list)
    theirs: dict[str, list[Figures]] = defaultdict(list)
    for turn in range(bench.turns):
        for number, (method, words) in enumerate(_METHODS.items()):
            ours[method].append(bench.iteration(folder / f"{number}-{turn}", *words))
            if htk and method in ("MMI", "MPE"):
                theirs[method].append(htk.iteration(folder / "exported", method.lower()))
            if htk and copied and method == _FRESH:
                taken = htk.iteration(folder / "own", "mmi")
                scaled = {name: taken[name] * hours / copied for name in ("cpu_s", "wall_s")}
                theirs[method].append(taken | scaled)

    rows = []
    for method, turns in ours.items():
        pairs = zip(turns, ours["MMI"], strict=True)
        turns = [own | {"over_mmi": own["cpu_s"] / mmi["cpu_s"]} for own, mmi in pairs]
        row = Row(f"An iteration of {method}", US, turns)
        setting = "its own fixed lattices" if method == _FRESH else ""
        peer = Row(row.work, "HTK", theirs[method], setting)
        rows += beside(row, peer) if peer.turns else [row]
    return rows
