"""Decoding and lattice generation at several beams, in turns with Kaldi."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from experiments.speed.kaldi_peer import Kaldi, word_error
from experiments.speed.reopened import reopened
from experiments.speed.table import US, Figures, Row, at_equal_error
from experiments.speed.timed_runs import Bench, in_own_process, own_peak
from jaxmmi.speech.formats.text import read_lines
from jaxmmi.speech.formats.transcripts import read_transcripts
from jaxmmi.speech.scoring import percent, score

_SAMPLE_SECONDS = 600


class Rung(NamedTuple):
    beam: float
    max_active: int
    lattice_beam: float = 0

    def __str__(self) -> str:
        return " / ".join(f"{value:g}" for value in self if value)


_OUR_DECODING = Rung(110, 700), Rung(130, 1000), Rung(150, 2000), Rung(175, 3000), Rung(210, 6000)
_OUR_LATTICES = Rung(130, 1000, 100), Rung(170, 2000, 130), Rung(210, 4000, 170)
_ITS_DECODING = Rung(9, 1500), Rung(11, 3000), Rung(13, 7000)
_ITS_LATTICES = Rung(9, 1500, 4), Rung(11, 3000, 6), Rung(13, 5000, 7)


def _our_decoding(bench: Bench, rung: Rung) -> Figures:
    """The final model's best words for the development set, from stored features."""
    from jaxmmi.recipe.loading import load
    from jaxmmi.speech.lattices.paths import best_words
    from jaxmmi.speech.recognition.decoding import adjusted
    from jaxmmi.speech.runtime.shards import in_parallel
    from jaxmmi.speech.runtime.timing import Stopwatch

    with reopened(bench) as (_, trained):
        data = trained.maker.data
        final = adjusted(load(bench.run, "final"), None, None, None, **rung._asdict())
        start = Stopwatch()
        final.lattice(data.read("dev", 0)[0][1])
        start_up, stopwatch, decoder = start.read()["cpu_s"], Stopwatch(), replace(final).lattice
        speech = (each for n in range(len(data.shards["dev"])) for each in data.read("dev", n))
        found = in_parallel(lambda u: (u[0].id, best_words(decoder(u[1]), final.scales)), speech)
        heard = {name: [final.lexicon.words[label] for label in labels] for name, labels in found}
        taken = stopwatch.read() | own_peak() | {"start_up_cpu_s": start_up}
    return taken | {"wer": score({u.id: u.words for u in data.corpus.dev}, heard)["wer"]}


def _our_lattices(bench: Bench, rung: Rung) -> Figures:
    """The ML model's competitors for a sample of the training set, written to disk."""

    from jaxmmi.recipe.settings.defaults import settled
    from jaxmmi.speech.lattices.accuracy import count_word_arcs, oracle_errors
    from jaxmmi.speech.lattices.lattice import Lattice
    from jaxmmi.speech.runtime.shards import Shards
    from jaxmmi.speech.runtime.timing import Stopwatch
    from jaxmmi.speech.search.tokens import Beams

    with reopened(bench) as (job, trained):
        maker, data = replace(trained.maker, beams=Beams(*rung)), trained.maker.data
        count = round(_SAMPLE_SECONDS / settled(job.settings.data.shard_seconds))
        sample = data.shards["train"][:count]
        start, scorer = Stopwatch(), maker.scorer(trained.state.model)
        maker.recognise(scorer(data.read("train", 0)[0][1]))
        start_up, shards = start.read()["cpu_s"], Shards(bench.out / "lattices", Lattice)

        def make(shard: int) -> None:
            shards.write(shard, [maker.recognise(scorer(x)) for _, x in data.read("train", shard)])

        stopwatch = Stopwatch()
        shards.make_all(range(len(sample)), make, "Lattices")
        taken = stopwatch.read() | own_peak() | {"start_up_cpu_s": start_up}
    utterances = [utterance for shard in sample for utterance in shard]
    (bench.out / "sample.txt").write_text("".join(sorted(f"{u.id}\n" for u in utterances)))
    lattices = [lattice for shard in range(len(sample)) for lattice in shards.read(shard)]
    said = [data.labels(utterance.words) for utterance in utterances]
    words = sum(map(len, said))
    return taken | {
        "density": sum(count_word_arcs(each) for each in lattices if len(each.source)) / words,
        "oracle_wer": percent(sum(map(oracle_errors, lattices, said)), words),
    }


def _its_search(kaldi: Kaldi, work: Path, split: str, search: str, output: str) -> Figures:
    """Time Kaldi with a job for each core, less what the jobs take on the shortest utterance."""
    jobs = min(os.cpu_count() or 1, len(read_transcripts(work / split / "text")))

    def over(part: str) -> Figures:
        return kaldi.run(
            work,
            f"run.pl JOB=1:{jobs} search.JOB.log {search} 'ark,s,cs:apply-cmvn "
            f"--utt2spk=ark:{part}/utt2spk scp:{part}/cmvn.scp scp:{part}/feats.scp ark:- | "
            f"add-deltas ark:- ark:- |' {output}.JOB",
        )

    kaldi.run(
        work,
        f"utils/subset_data_dir.sh --shortest {split} 1 one",
        f"utils/split_data.sh --per-utt {split} {jobs}",
    )
    start, whole = over("one"), over(f"{split}/split{jobs}utt/JOB")
    name = output.partition(":")[2]
    kaldi.run(work, f"cat $(seq -f {name}.%g {jobs}) > {name}")
    net = {name: whole[name] - start[name] for name in ("cpu_s", "wall_s")}
    return whole | net | {"start_up_cpu_s": start["cpu_s"]}


def _its_decoding(kaldi: Kaldi, work: Path, weight: float, rung: Rung) -> Figures:
    search = (
        f"gmm-decode-faster --beam={rung.beam} --max-active={rung.max_active} "
        f"--acoustic-scale={1 / weight} --allow-partial final/final.mdl graph/HCLG.fst"
    )
    taken = _its_search(kaldi, work, "dev", search, "ark,t:heard.int")
    kaldi.run(work, "int2sym.pl -f 2- lang/words.txt heard.int > heard.txt")
    return taken | {"wer": word_error(work / "dev/text", work / "heard.txt")}


def _its_lattices(kaldi: Kaldi, work: Path, rung: Rung) -> Figures:
    kaldi.run(
        work,
        "utils/subset_data_dir.sh --utt-list ../sample.txt train sample",
        "sym2int.pl --map-oov $(cat lang/oov.int) -f 2- lang/words.txt sample/text > said.int",
    )
    search = (
        f"gmm-latgen-faster --beam={rung.beam} --max-active={rung.max_active} "
        f"--lattice-beam={rung.lattice_beam} --acoustic-scale=0.1 --max-mem=20000000 ml/final.mdl "
        "lattices/dengraph/HCLG.fst"
    )
    taken = _its_search(kaldi, work, "sample", search, "ark:sample.lat")
    kaldi.run(
        work,
        "lattice-oracle ark:sample.lat ark:said.int ark,t:oracle.int",
        "lattice-align-words lang/phones/word_boundary.int ml/final.mdl ark:sample.lat ark:- | "
        "lattice-arc-post --min-post=0 --acoustic-scale=0.1 ml/final.mdl ark:- arcs.txt",
    )
    arcs = (line.split() for _, line in read_lines(work / "arcs.txt"))
    distinct = {(name, *times, word) for name, *times, _, word in (arc[:5] for arc in arcs)}
    words = sum(map(len, read_transcripts(work / "said.int").values()))
    return taken | {
        "density": sum(arc[-1] != "0" for arc in distinct) / words,
        "oracle_wer": word_error(work / "said.int", work / "oracle.int"),
    }


class _Ladder(NamedTuple):
    system: str
    rungs: Sequence[Rung]
    measure: Callable[[Rung], Figures]


def _in_turns(work: str, error: str, turns: int, ladders: Sequence[_Ladder]) -> list[Row]:
    taken: dict[tuple[str, Rung], list[Figures]] = {}
    for _ in range(turns):
        for rungs in zip_longest(*(ladder.rungs for ladder in ladders)):
            for ladder, rung in zip(ladders, rungs, strict=True):
                if rung:
                    taken.setdefault((ladder.system, rung), []).append(ladder.measure(rung))
    rows = [Row(work, system, each, str(rung)) for (system, rung), each in taken.items()]
    ours, theirs = ([row for row in rows if (row.system == US) is own] for own in (True, False))
    return at_equal_error(ours, theirs, error)


def searches(bench: Bench, kaldi: Kaldi | None) -> list[Row]:
    decoding = [_Ladder(US, _OUR_DECODING, partial(in_own_process, _our_decoding, bench))]
    lattices = [_Ladder(US, _OUR_LATTICES, partial(in_own_process, _our_lattices, bench))]
    if kaldi:
        work = bench.folder("kaldi", 0)
        weight = kaldi.whole_run(work, bench.run)["lm_weight"]
        decoding.append(
            _Ladder("Kaldi", _ITS_DECODING, partial(_its_decoding, kaldi, work, weight))
        )
        lattices.append(_Ladder("Kaldi", _ITS_LATTICES, partial(_its_lattices, kaldi, work)))
    return [
        *_in_turns("Training lattices", "oracle_wer", bench.turns, lattices),
        *_in_turns("Decoding", "wer", bench.turns, decoding),
    ]
