"""Sweeps: mostly over a stand-in for training that has real stages, and once over training."""

import csv
import json
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from command_line import TINY, jaxmmi, metrics, outcome, results, snapshot
from made_up_runs import make_run, store
from tensorboardX.proto import event_pb2

from jaxmmi.errors import InputError
from jaxmmi.recipe import sweep
from jaxmmi.recipe.preparing import open_cepstra
from jaxmmi.recipe.reports.tables import write_csv
from jaxmmi.recipe.runs.stages import open_run
from jaxmmi.recipe.sweep import read_grid, run_path, run_sweep
from jaxmmi.speech.formats.archive import write_json
from jaxmmi.stages import read_corpus

GRID = ("ml.gaussians=1,2", "update.tau=9,3,6")
RUNS = {f"{g} {t}": {"ml.gaussians": g, "update.tau": t} for g in (1, 2) for t in (9, 3, 6)}
ALL_WORK = sorted(
    [(part, g) for part in ("first half", "second half") for g in (1, 2)]
    + [(f"tau {t}", g) for t in (9, 3, 6) for g in (1, 2)]
)


class Killed(BaseException):
    pass


@pytest.fixture
def training(monkeypatch, tmp_path):
    """It notes each piece of `work`, after calling `before` with it. Dev errors follow tau."""
    state = SimpleNamespace(work=[], opened=[], before=lambda part, gaussians: None)
    state.corpus, state.out = str(tmp_path / "corpus"), tmp_path / "sweep"
    (tmp_path / "corpus").mkdir()

    def train(run, settings):
        gaussians, tau = settings.ml.gaussians or 1, int(settings.update.tau or 0)
        stages = {"ml": ["first half", "second half"], "discriminative": [f"tau {tau}"]}
        for name, parts in stages.items():
            with run.stage(name, {"g": gaussians, "parts": parts}) as stage:
                for part in parts:
                    if not (stage.folder / part).exists():
                        state.before(part, gaussians)
                        state.work.append((part, gaussians))
                        (stage.folder / part).touch()
        store(make_run(run.folder, dev=(20, tau + 10 * (gaussians - 1) + settings.seed)))

    def run_pipeline(corpus, out, settings, donor, own):
        state.opened.append(out.name)
        with open_run(out, donor) as run:
            train(run, settings)

    def fail_at(piece, error):
        def before(*this):
            if this == piece:
                raise error

        state.before = before

    def keeping_marker(path, content, **options):
        if not (path.name == "run.json" and path.exists()):
            write_json(path, content, **options)

    monkeypatch.setattr("made_up_runs.write_json", keeping_marker)
    monkeypatch.setattr(sweep, "run_pipeline", run_pipeline)
    state.fail_at = fail_at
    state.command = lambda *w: jaxmmi("sweep", "--corpus", state.corpus, "--out", state.out, *w)
    state.run = lambda runs=RUNS, **options: run_sweep(state.corpus, state.out, runs, **options)
    return state


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_grid_from_a_config_a_file_and_words(tmp_path):
    file = tmp_path / "grid.toml"
    file.write_text("seed = [1, 2]\nupdate.e = [1, 2]\n[criterion]\nname = ['mpe', 'mmi']")
    words = ["update.e=0.5", "decode.rescore=[a,b],c,[c]"]
    fixed, points = read_grid("wegmann", file, words)
    assert fixed["update.e"] == 0.5 and fixed["ml.gaussians"] == 1
    assert len(points) == 8
    first = {"seed": 1, "criterion.name": "mpe", "decode.rescore": ("a", "b")}
    assert points["seed=1 criterion.name=mpe decode.rescore=[a,b]"] == first
    assert next(iter(points.values())) == first


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("", ["update.ee=1,2"], "the nearest is 'update.e'"),
        ("", ["update.e=1,"], "update.e must be"),
        ("\nupdate.e = [1, -1]", [], "grid.toml, line 2: update.e must be"),
        ("seed = []", [], "seed has no values"),
        (f"seed = {list(range(101))}\nupdate.e = {list(range(100))}", [], "10,100 runs"),
    ],
    ids=["key", "empty", "file", "none", "size"],
)
def test_bad_grid(tmp_path, text, words, message):
    (tmp_path / "grid.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_grid(None, tmp_path / "grid.toml", words)


def test_any_name_is_one_folder_of_its_own(tmp_path):
    names = ["../x", "..", "", ".sweep", "a b", "a,b", "/", "語" * 99, "語" * 99 + "x"]
    folders = {run_path(tmp_path, name) for name in names}
    for folder in folders:
        folder.mkdir(parents=True)
        assert not folder.name.startswith(".")
    assert set((tmp_path / "runs").iterdir()) == folders and len(folders) == len(names)


def test_text_in_csv_stays_text(tmp_path):
    values = ["=1+1", " @x", "-x", 'a"b,\nc', "../x", -1.5, None]
    write_csv(tmp_path / "t.csv", [{"=key": value, "n": 1} for value in values])
    found = [row["'=key"] for row in rows(tmp_path / "t.csv")]
    assert found == ["'=1+1", "' @x", "'-x", 'a"b,\nc', "../x", "-1.5", ""]


def test_stages_are_shared_and_runs_ranked(training, capsys):
    assert training.command(*GRID) == 0
    assert sorted(training.work) == ALL_WORK
    table = rows(training.out / "results.csv")
    assert [row["dev_wer"] for row in table] == ["3", "6", "9", "13", "16", "19"]
    best = table[0]
    assert (best["ml.gaussians"], best["update.tau"], best["dev_change"]) == ("1", "3", "-6")
    assert float(best["dev_p"]) == pytest.approx(2 / 2**6, abs=0.003)
    assert [row["run"] for row in table if row["baseline"] == "true"] == [
        "ml.gaussians=1 update.tau=9"
    ]
    assert results(training.out / best["folder"])["final"]["dev"]["wer"] == 3
    assert "ml.gaussians=1 update.tau=3 has the lowest" in capsys.readouterr().out


def test_seeds_are_averaged_and_paired_with_their_own_baseline(training):
    assert training.command("update.tau=9,3", "seed=0,4") == 0
    changes = [row["dev_change"] for row in rows(training.out / "results.csv")]
    assert changes == ["-6", "-6", "", ""]
    means = [list(row.values())[:4] for row in rows(training.out / "means.csv")]
    assert means == [["update.tau=3", "2", "false", "5"], ["update.tau=9", "2", "true", "11"]]


def test_a_killed_sweep_repeats_nothing(training):
    training.fail_at(("second half", 2), Killed)
    with pytest.raises(Killed):
        training.run()
    training.fail_at(None, None)
    training.opened.clear()
    # Another job gets there first, and takes over the half-made stage.
    assert list(training.run(job=(5, 6)).finished) == ["1 9", "1 3", "1 6", "2 6"]
    assert list(training.run().finished) == list(RUNS)
    assert sorted(training.work) == ALL_WORK and training.opened == ["2,6", "2,9", "2,3"]


def test_a_run_that_keeps_killing_its_job_goes_last(training):
    training.fail_at(("tau 9", 1), Killed)
    for finished in (0, 0, 5):
        with pytest.raises(Killed):
            training.run()
        assert len(list(training.out.glob("runs/*/results.json"))) == finished


def test_a_finished_run_is_opened_again_only_after_a_change(training, tmp_path):
    lexicon = tmp_path / "lexicon"
    values = {"data.lexicon": str(lexicon)}
    changes = [
        lambda: None,
        lambda: lexicon.write_text("A a"),
        lambda: (tmp_path / "corpus/text").write_text("1 A"),
        lambda: (tmp_path / "corpus/wav.scp").write_text(f"1 {tmp_path}/outside.wav"),
        lambda: (tmp_path / "outside.wav").write_text("other audio"),
        lambda: values.update(seed=1),
        lambda: (training.out / "runs/a/config.toml").write_text("seed = 7"),
        lambda: (training.out / "runs/a/results.json").unlink(),
    ]
    for count, change in enumerate(changes, 1):
        change()
        for _ in range(2):
            assert training.run({"a": values}).finished and len(training.opened) == count


@pytest.mark.parametrize("jobs", [[(0, 1), (0, 1)], [(1, 2), (2, 2)]])
def test_two_jobs_at_once(training, caplog, jobs):
    """The first piece of work is held up until the other job is waiting for it."""
    waiting = threading.Event()
    caplog.set_level("INFO", "jaxmmi")
    caplog.handler.addFilter(lambda record: "finish ml" in record.getMessage() and waiting.set())
    training.before = lambda *_: waiting.wait(30)
    sizes = []

    def work(job):
        training.run(job=job, summarise=lambda found: sizes.append(len(found.finished)))

    try:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(work, jobs))
    finally:
        caplog.handler.filters.clear()
    assert waiting.is_set() and sorted(training.work) == ALL_WORK
    assert len(training.opened) == 6 and sizes[-1] == 6


def test_failed_runs_are_listed_and_tried_again(training, capsys):
    words = ("update.tau=9,3,6", "hypotheses.n=1,5")
    training.fail_at(("tau 9", 1), MemoryError("no room"))
    with pytest.raises(SystemExit, match="4 of the 6 runs failed"):
        training.command(*words)
    table = rows(training.out / "results.csv")
    assert [row["status"] for row in table] == ["finished"] * 2 + ["failed"] * 4
    assert table[2]["error"] == "MemoryError: no room" and table[0]["dev_p"] == ""
    training.fail_at(None, None)
    assert training.command(*words) == 2
    assert "3 of the 6 runs failed; update.tau=9 hypotheses.n=5: " in capsys.readouterr().err
    assert len(training.opened) == 4


def test_a_sweep_overwrites_no_run(training, capsys):
    store(make_run(training.out))
    before = snapshot(training.out)
    assert training.command(*GRID) == 2
    assert "is not a sweep" in capsys.readouterr().err and snapshot(training.out) == before


def logged_objectives(folder):
    """A record is a length, its checksum, an event and its checksum."""
    data, found = b"".join(file.read_bytes() for file in sorted(folder.iterdir())), []
    while data:
        (size,) = struct.unpack_from("<Q", data)
        event, data = event_pb2.Event.FromString(data[12 : 12 + size]), data[16 + size :]
        for value in event.summary.value:
            if value.tag.endswith("/objective"):
                found.append((value.tag.split("/")[0], event.step, value.simple_value))
    return found


def test_sweep_of_real_runs_with_tensorboard(corpus, finished, tmp_path):
    common = ("--corpus", corpus, "--from", finished, *TINY, "train.tensorboard=true")
    assert jaxmmi("sweep", "--out", tmp_path, *common, "train.iterations=3,2") == 0
    full, short = (tmp_path / f"runs/train.iterations={count}" for count in (3, 2))
    assert outcome(full) == outcome(finished) and len(metrics(short, "discriminative")) == 2
    assert results(full)["drift_warning"] is None
    assert len(rows(tmp_path / "results.csv")) == 2

    page = (short / "report.html").read_bytes()
    assert jaxmmi("report", short) == 0 and (short / "report.html").read_bytes() == page

    assert jaxmmi("train", "--out", short, *common, "train.iterations=4") == 0
    assert logged_objectives(short / "tensorboard") == [
        (line["stage"], line["iteration"], pytest.approx(line["objective"]))
        for line in metrics(short)
    ]


def test_references_score_as_the_results_say(finished, capsys):
    assert jaxmmi("score", finished / "ref/test.txt", finished / "hyp/ml.test.txt", "--json") == 0
    assert json.loads(capsys.readouterr().out)["wer"] == results(finished)["ml"]["test"]["wer"]


@pytest.mark.parametrize(("corpus", "out"), [("exp/data", "exp"), ("data", "data/exp")])
def test_the_corpus_is_watched_wherever_the_sweep_lies(tmp_path, corpus, out):
    audio, written = tmp_path / corpus / "a.wav", tmp_path / out / "results.csv"
    for path in (audio, written):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    watched = sweep._files_under(tmp_path / corpus, but=tmp_path / out)
    assert audio in watched and written not in watched


def test_a_donor_of_other_speech_does_not_stop_runs_from_sharing(corpus, tmp_path):
    speech = read_corpus(corpus).train[:3]

    def key(name, utterances, donor=None):
        with open_run(tmp_path / name, donor) as run:
            return open_cepstra(utterances, 16000, "mfcc", run)[1]

    fewer = key("donor", speech[:2])
    assert key("given", speech, tmp_path / "donor") == key("alone", speech) != fewer
