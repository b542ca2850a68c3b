"""Time and memory, alone or in turns with HTK, Kaldi and k2. Run it on an idle machine.

run      a training run from audio to report, and what each part of it cost (beside Kaldi)
search   decoding and training lattices at several beams, with their errors (beside Kaldi)
methods  an iteration of each criterion, and one with fresh lattices (beside HTK)
kernels  each dense kernel's share of the machine's rate for a matrix product
compile  the run again with its code compiled, to show what compiling cost
cores    the run on all cores and on one
start    --help, and decoding one short file
growth   the run at a tenth of the data and at all of it, with one model size
scale    a synthetic model and lexicon of the size that Valtchev et al. (1997) used
losses   the lattice-free MMI loss and its gradient, with no corpus (beside k2)
gpu      each step's memory, launches and bytes, compiled for an H100, with no corpus and no GPU
device   each step on an accelerator and on the CPU, with no corpus: whether they agree, and times
"""

import argparse
import os
import platform
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from experiments.speed import commands, common_corpus
from experiments.speed.htk_peer import Htk
from experiments.speed.iterations import iterations
from experiments.speed.kaldi_peer import Kaldi
from experiments.speed.losses import find_k2, losses
from experiments.speed.resuming import alone_in, once
from experiments.speed.searches import searches
from experiments.speed.table import US, Row, as_text, write_picture, write_table
from experiments.speed.timed_runs import Bench, in_own_process
from jaxmmi.cli.corpus_options import add_corpus_options, corpus_settings
from jaxmmi.cli.main import exit_status
from jaxmmi.errors import InputError
from jaxmmi.recipe.settings.overrides import apply, read_assignments
from jaxmmi.recipe.settings.schema import Settings

_PARTS = "run", "search", "methods", "kernels", "compile", "cores", "start", "growth", "scale"
_WITHOUT_CORPUS = "losses", "gpu", "device"


def _with_jax(part: str, bench: Bench) -> list[Row]:
    from experiments.speed.kernels import kernels
    from experiments.speed.paper_scale import paper_scale

    if part == "kernels":
        return kernels(bench)
    return [Row("A synthetic system", US, [paper_scale(bench.corpus, bench.run)])]


def _bench(arguments: argparse.Namespace) -> Bench:
    """Beside Kaldi, it is on the files that Kaldi reads."""
    given = (f"{key}={value}" for key, value in corpus_settings(arguments).items())
    corpus, config, words = arguments.corpus, arguments.config, [*arguments.overrides, *given]
    settings = apply(Settings(), read_assignments(config, words))
    if arguments.kaldi:
        folder = arguments.out.absolute() / common_corpus.NAME
        write = partial(in_own_process, common_corpus.write_common_corpus, corpus, folder, settings)
        once(folder, [corpus, config, *words], lambda: write() or {})
        corpus = str(folder)
        words += f"data.lm={folder}/lm.arpa", f"data.lexicon={folder}/dict/lexicon.txt"
        words.append("data.hours=inf")
    words += ["--config", config] if config else []
    return Bench(corpus, arguments.out, words, arguments.turns, arguments.cold)


def _on_the_corpus(
    arguments: argparse.Namespace, htk: Htk | None, kaldi: Kaldi | None
) -> list[Row]:
    part = arguments.part
    bench = _bench(arguments)
    bench.whole_run(0)
    parts: dict[str, Callable[[], list[Row]]] = {
        "run": lambda: commands.whole_runs(bench, kaldi),
        "search": lambda: searches(bench, kaldi),
        "methods": lambda: iterations(bench, htk, arguments.htk_system),
        "compile": lambda: commands.compiling(bench),
        "cores": lambda: commands.on_cores(bench),
        "start": lambda: commands.start_up(bench),
        "growth": lambda: commands.growth(bench),
    }
    rows = parts[part]() if part in parts else in_own_process(_with_jax, part, bench)
    if htk and part != "methods":
        rows += parts["methods"]()
    return rows


def _check(arguments: argparse.Namespace) -> None:
    if arguments.turns < 1:
        raise InputError("--turns must be 1 or more")
    if arguments.htk_system and not arguments.htk:
        raise InputError("--htk-system needs --htk")
    if arguments.part == "losses":
        if not arguments.denominator:
            raise InputError("--part losses needs --denominator")
    elif arguments.denominator or arguments.k2:
        raise InputError("--denominator and --k2 are for --part losses")
    elif arguments.part in _WITHOUT_CORPUS:
        given = arguments.corpus, arguments.config, arguments.htk, arguments.kaldi
        if any(given) or arguments.overrides:
            raise InputError(f"--part {arguments.part} takes no corpus, settings or peer")
    elif not arguments.corpus:
        raise InputError(f"--part {arguments.part} needs --corpus")


def _for_accelerators(part: str, out: Path) -> None:
    from experiments.speed.device import first_contact
    from experiments.speed.gpu import compile_steps

    with alone_in(out):
        rows, verdict, is_good = compile_steps(out) if part == "gpu" else first_contact(out)
    write_table(out / f"{part}.csv", rows)
    print(f"{as_text(rows)}\n\n{verdict}\nTable: {out / part}.csv")
    if not is_good:
        raise SystemExit(1)


def _measure(arguments: argparse.Namespace) -> None:
    _check(arguments)
    part, out = arguments.part, arguments.out
    if part in ("gpu", "device"):
        _for_accelerators(part, out)
        return
    htk = Htk.find(arguments.htk) if arguments.htk else None
    kaldi = Kaldi.find(arguments.kaldi) if arguments.kaldi else None
    k2 = find_k2(arguments.k2) if arguments.k2 else None
    with alone_in(out):
        if part == "losses":
            rows = losses(arguments.denominator, k2, out, arguments.turns)
        else:
            rows = _on_the_corpus(arguments, htk, kaldi)
    write_table(out / f"{part}.csv", rows)
    peers = " and ".join(sorted({row.system for row in rows} - {US}))
    said = f"{peers} ran in turns with us." if peers else "No peer was timed."
    print(f"{platform.machine()}, {os.cpu_count()} cores. {said}\n{as_text(rows)}")
    print(f"\nTable: {out / part}.csv")
    if any(row.values("cpu_s") for row in rows):
        write_picture(out / f"{part}.png", rows)
        print(f"Picture: {out / part}.png")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.benchmark",
        description=__doc__,
        epilog="The parts share the run in OUT/run. After an interruption, give the command again.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        conflict_handler="resolve",  # for --corpus, which is optional here
    )
    add_corpus_options(parser)
    add = parser.add_argument
    add("--corpus", help="as for `jaxmmi train`; losses, gpu and device need none")
    add("--out", required=True, type=Path, metavar="DIR")
    add("--part", choices=(*_PARTS, *_WITHOUT_CORPUS), default="run")
    add("--turns", type=int, default=3, metavar="N", help="how often to time each work")
    add("--cold", action="store_true", help="compile the host's kernels too, as after installing")
    add("--kaldi", type=Path, metavar="DIR", help="a built Kaldi, with its egs/wsj")
    add("--htk", type=Path, metavar="DIR", help="a built HTK")
    add(
        "--htk-system",
        type=Path,
        metavar="DIR",
        help="HTK's own lattices, to set fresh ones against",
    )
    add("--denominator", type=Path, metavar="FILE", help="for losses: a graph in OpenFst's text")
    add("--k2", metavar="PYTHON", help="for losses: a Python that has k2")
    add("--config", metavar="NAME|FILE", help="as for `jaxmmi train`")
    add("overrides", nargs="*", metavar="key=value", help="as for `jaxmmi train`")
    arguments = parser.parse_intermixed_args(argv)
    return exit_status(lambda: _measure(arguments))


if __name__ == "__main__":
    raise SystemExit(main())
