"""Tables' times and channels, lists of transcripts, TextGrids and `.npy` files."""

import io
import math

import numpy as np
import pytest
import soundfile
from corpus_writers import json_lines, make, recording
from praatio import textgrid
from pyarrow import Table, parquet

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.layouts import read_corpus, read_recordings
from jaxmmi.speech.corpora.survey import survey
from jaxmmi.speech.formats.audio import read_audio
from jaxmmi.speech.formats.problems import Unsupported
from jaxmmi.speech.formats.sources import read_stored
from jaxmmi.speech.utterances import Span


def said(utterances):
    return {each.id: " ".join(each.words) for each in utterances}


def table(folder, text, channels=2, **options):
    soundfile.write(folder / "a.wav", np.zeros((800, channels)), 8000)
    return read_corpus(make(folder, {"t.csv": text}), **options).train


@pytest.mark.parametrize(
    ("names", "values"),
    [
        ("begin_time;end_time", "1.5;62"),
        ("Start (ms);End (ms)", "1500;62000"),
        ("startTimeMs;durationMs", "1500;60500"),
        ("offset_sec;length", "1,5;60,5"),
        ("start_sample;stop_sample", "12000;496000"),
        ("sample_start;sample_end", "12000;496000"),
        ("segment_start;segment_end", "00:00:01,500;1:02"),
        ("time_start;time_end", "1500 ms;62s"),
        ("onset;offset", "1.5;62"),
        ("tmin;tmax", "1.5;62"),
        ("from;to", "1.5;62"),
        ("start_times;end_times", "1.5;62"),
        ("start_in_seconds;dur_ms", "1.5;60500"),
        ("Begin Time - ss.msec;End Time - ss.msec", "1.500;62.000"),
        ("Begin Time - hh:mm:ss.ms;End Time - hh:mm:ss.ms", "00:00:01.500;00:01:02.000"),
        ("duration;start;stop", "60.5;12000;496000"),
        ("duration;start;end", "60.5;1500;62000"),
    ],
)
def test_times_however_they_are_spelt(tmp_path, caplog, names, values):
    (found,) = table(tmp_path, f"file;text;gender;{names}\na.wav;A;f;{values}")
    assert found.within == Span(1.5, 62) and not caplog.text


@pytest.mark.parametrize(
    ("names", "values", "columns", "span"),
    [
        ("start_frame,end_frame", "150,6200", "start_cs=start_frame,end_cs=4", Span(1.5, 62)),
        ("start,end_frame", "1.5,6200", "end_cs=End Frame", Span(1.5, 62)),
        ("st,et", "1.5,62", "start=st,end=et", Span(1.5, 62)),
        ("channel", "BBC", "channel=", Span()),
        ("start_at", "2020-01-02", "start=", Span()),
    ],
)
def test_a_column_that_may_be_a_time_or_channel_must_be_settled(
    tmp_path, names, values, columns, span
):
    text = f"file,text,{names}\na.wav,A,{values}"
    with pytest.raises(InputError, match="t.csv.*--columns (start|end|channel)="):
        table(tmp_path, text)
    assert table(tmp_path, text, columns=columns)[0].within == span


@pytest.mark.parametrize(
    ("fields", "span"),
    [
        ({"audio": {"path": "a.wav", "start_time": 1.5, "end_time": 62}}, Span(1.5, 62)),
        ({"segment": {"start": 1.5, "duration": 60.5, "channel": "B"}}, Span(1.5, 62, 1)),
        ({"audio": {"path": "a.wav", "duration": 0.1, "channels": 2}, "from": "en"}, Span()),
    ],
)
def test_times_in_a_nested_object(tmp_path, fields, span):
    soundfile.write(tmp_path / "a.wav", np.zeros((800, 2)), 8000)
    make(tmp_path, {"t.jsonl": json_lines([{"audio": "a.wav", "text": "A"} | fields])})
    assert read_corpus(tmp_path).train[0].within == span


@pytest.mark.parametrize(
    ("name", "sides"),
    [("channel", "0 1"), ("Channel ID", "1 2"), ("chan", "A B"), ("side", "left right")],
)
def test_the_sides_of_a_call(tmp_path, caplog, name, sides):
    rows = "".join(f"a.wav,A,{side}\n" for side in sides.split())
    found = table(tmp_path, f"file,text,{name}\n{rows}")
    assert [(each.id, each.within.channel) for each in found] == [("a-0", 0), ("a-1", 1)]
    assert not caplog.text


def test_times_of_the_recordings_that_files_were_cut_from(tmp_path, caplog):
    caplog.set_level("INFO")
    assert table(tmp_path, "file,text,begin_time,end_time\na.wav,A,71.2,71.3")[0].within == Span()
    assert "already as long as its segment" in caplog.text


def test_channels_that_need_care(tmp_path, caplog):
    assert table(tmp_path, "file,text,channel\na.wav,A,2", channels=1)[0].within == Span()
    assert table(tmp_path, "file,text,channels\na.wav,A,2")[0].within == Span()
    assert not caplog.text
    with pytest.raises(InputError, match="line 2: nothing shows whether channels count from 0"):
        table(tmp_path, "file,text,channel\na.wav,A,1")
    with pytest.raises(InputError, match="line 3: 'x' is not a channel"):
        table(tmp_path, "file,text,channel\na.wav,A,0\na.wav,B,x")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("metadata.csv", 'u.1|"Room 2, now|"Room two, now\nu2|Yes|'),
        ("metadata.csv", 'u.1,"""Room two, now"\nu2,Yes'),
        ("metadata.csv", 'id,text\nu.1,"""Room two, now"\nu2,Yes'),
        ("data.csv", 'text,age,id\n"""Room two, now",5,u.1\nYes,6,u2'),
        (
            "train.tsv",
            '7\tu.1.wav\tR\t"Room two, now\tR |\t9\tMALE\n8\tu2.wav\tY\tYes\tY |\t9\tMALE',
        ),
        ("data.list", '{"key": "u.1", "txt": "\\"Room two, now"}\n{"key": "u2", "txt": "Yes"}'),
        ("metadata.csv", 'Mine|\n|\nid|text\n"u.1"|"""Room two, now"\n|\n"u2"|"Yes"'),
        ("line_index.tsv", 'u.1\t"Room two, now\nU2\tYes'),
        ("list.txt", 'wavs/u.1.wav|"Room two, now\nDUMMY/u2.wav|Yes'),
        ("words", '# a comment\nu.1 "Room two, now\n\nu2.wav\tYes'),
        ("all.lst", 'u.1 wavs/u.1.wav 20.5 "Room two, now\nu2 wavs/u2.wav 90 Yes'),
        ("all.trn", '"Room two, now (u.1)\nYes (u2)'),
        ("etc/txt.done.data", '( u.1 "\\"Room two, now" )\n(u2 "Yes")'),
        ("manifest.txt", 'path\ttext\nu.1.wav\t"Room two, now\nu2.wav\tYes'),
        ("manifest", '{"wav": "u.1", "text": "\\"Room two, now"}\n{"wav": "u2", "text": "Yes"}'),
    ],
)
def test_one_list_for_all(tmp_path, caplog, name, text):
    strays = {"README": "u2 is short", "utt2dur": "u.1 2.5\nu2 1.5", "lexicon.txt": "u2 Y UW"}
    make(tmp_path, {name: text, **strays}, ["wavs/u.1.wav", "wavs/u2.wav"])
    for found in (read_corpus(tmp_path).train, read_corpus(tmp_path / name).train):
        assert said(found) == {"u.1": '"Room two, now', "u2": "Yes"}
        assert [each.audio.name for each in found] == ["u.1.wav", "u2.wav"]
    assert [each.id for each in read_recordings([tmp_path / name], None)] == ["u.1", "u2"]
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "header", "row", "columns"),
    [
        ("metadata.csv", "", "{}|ann|go on", "audio=1,speaker=2,text=3"),
        ("t.txt", "", "{}|go on|ann", "audio=1,text=2,speaker=3"),
        ("t.txt", "My corpus\n\n", "ann\t{}.wav\tgo on", "speaker=1,audio=2,text=3"),
        ("t.csv", "who;take;said\n", "ann;{}.wav;go on", "speaker=WHO,audio=2,text=said"),
        ("t.csv", "speaker,take,said\n", "ann,{}.wav,go on", "audio=2,text=3"),
        ("t.csv", "spk,file,said,text\n", "ann,{}.wav,go on,sigue", "text=3"),
        ("data.list", "", '{{"spk": "ann", "wav": "{}.wav", "said": "go on"}}', "text=said"),
    ],
)
def test_other_columns_are_named_by_the_user(tmp_path, name, header, row, columns):
    text = header + "\n".join(map(row.format, ["a0", "a1", "a2"]))
    make(tmp_path, {name: text}, ["audio/x/a1.wav", "audio/x/a2.wav"])
    if "text" not in header:
        with pytest.raises(InputError, match=rf"{name}.*3: '(go on|said|ann)'.*--columns"):
            read_corpus(tmp_path)
    corpus = read_corpus(tmp_path, columns=columns)
    assert said(corpus.train) == {"a1": "go on", "a2": "go on"}
    assert {each.speaker for each in corpus.train} == {"ann"}
    assert [each.id for each in corpus.skipped] == ["a0"]
    found = read_recordings([tmp_path / name], None, columns=columns)
    assert [each.id for each in found] == ["a0", "a1", "a2"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [("speaker=who", "no column 'who', only 1: 'file'"), ("colour=1", "a role from audio")],
)
def test_a_mistake_in_the_columns_is_refused(tmp_path, columns, message):
    with pytest.raises(InputError, match=message):
        table(tmp_path, "file,text\na.wav,A", columns=columns)


def test_parquet_with_its_audio_inside(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMMI_CACHE", str(tmp_path / "cache"))
    (tmp_path / "c/data").mkdir(parents=True)
    shards = {"train-0": ["a.wav", None], "train-1": ["b.wav", "b.wav"], "test-0": ["c.wav"]}
    for shard, names in shards.items():
        rows = []
        for row, name in enumerate(names, 1):
            soundfile.write(file := io.BytesIO(), np.full(800, row / 4), 8000, format="WAV")
            audio = {"bytes": file.getvalue(), "path": name}
            rows.append({"path": "/gone.wav", "audio": audio, "sentence": str(row)})
        parquet.write_table(Table.from_pylist(rows), tmp_path / f"c/data/{shard}.parquet")
    corpus = read_corpus(tmp_path / "c")
    assert said(corpus.train) == {"a": "1", "train-0-2": "2", "b": "1", "2-b": "2"}
    assert said(corpus.test) == {"c": "1"}
    for each in corpus.utterances:
        assert each.speaker == each.id
        assert (read_audio(each.audio, 8000) == int(each.words[0]) / 4).all()
    (tmp_path / "c/data/test-0.parquet").write_bytes(b"PAR1 cut")
    with pytest.raises(InputError, match="test-0.parquet: is cut short"):
        read_corpus(tmp_path / "c")


@pytest.mark.parametrize(
    ("folders", "tested"),
    [
        ("airport train_station test_site", []),
        ("an4_train an4_test notes", ["an4_test"]),
        ("train-clean-100 test_set notes", ["test_set"]),
    ],
)
def test_a_folder_may_only_look_like_a_split(tmp_path, folders, tested):
    names = [f"{folder}/{folder}" for folder in folders.split()]
    make(tmp_path, {f"{name}.txt": "A" for name in names}, [f"{name}.wav" for name in names])
    corpus = read_corpus(tmp_path)
    assert [each.id for each in corpus.test] == tested
    assert len(corpus.train) == (1 if tested else 3)


def test_lists_give_splits_and_report_what_is_lost(tmp_path):
    files = {"text": "ann/1 A\nann/2 LOST\nbob/2 B\nbob/3 C", "test.txt": "bob/3"}
    corpus = read_corpus(
        make(tmp_path, files, ["ann/1.wav", "bob/2.wav", "bob/3.wav", "bob/4.wav"])
    )
    assert [(u.id, u.speaker, *u.words) for u in corpus.train] == [
        ("1", "ann", "A"),
        ("2", "bob", "B"),
    ]
    assert said(corpus.test) == {"3": "C"}
    assert {each.id: each.reason[-7:] for each in corpus.skipped} == {
        "ann/2": "missing",
        "4": "nscript",
    }


def test_festvox_voices_have_prompts_and_not_phones(tmp_path):
    files = {f"{v}/etc/txt.done.data": f'( a1 "{v} spoke" )' for v in ("ann", "bob")}
    files["ann/lab/a1.lab"] = "#\n0.2 125 pau\n0.3 125 ae"
    corpus = read_corpus(
        make(tmp_path, files, ["ann/wav/a1.wav", "ann/orig/a1.wav", "bob/wav/a1.wav"])
    )
    assert said(corpus.train) == {"ann/wav/a1": "ann spoke", "bob/wav/a1": "bob spoke"}
    assert not corpus.skipped


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"x.txt": "a ONE\nb TWO", "y.txt": "a W AH N\nb T UW"}, "y.txt, line 1: gives a other"),
        ({"x.txt": "a 0.0 1.5 ONE\nb 1.0 2.0 TWO"}, "times as well as words"),
        ({"x.txt": "a ONE\nb TWO\na ONE"}, "line 3: duplicate"),
        ({"x.txt": "a ONE\nb TWO", "more/a.wav": ""}, "line 1: a may be"),
        ({"x.csv": "file,speaker\na.wav,ann\nb.wav,bob"}, "lacks a column"),
        ({"a.TextGrid": b"ooBinaryFile\x08TextGrid\0\0"}, "binary TextGrid"),
        ({"a.TextGrid": '"ooTextFile"\n"TextGrid"\n0\n1\n<exists>\n1\n'}, "cut short"),
        ({"a.eaf": "<?xml?>"}, "a.eaf: is an ELAN file"),
        ({"a.vtt": "WEBVTT"}, "a.vtt: is subtitles"),
        ({"a.txt": "1\n00:00:00,200 --> 00:00:01,850\nGo on."}, "a.txt: holds subtitles"),
        ({"a.lab": "#\n0.2 125 pau\n0.3 125 ae"}, "a.lab: holds an xlabel"),
        ({"x.txt": "a 1 ann 0.0 1.5 ONE\nb 1 bob 0.0 2.5 TWO"}, "x.txt: holds NIST's STM"),
        ({"txt/a_1.txt": "A", "txt/b_1.txt": "B"}, "compare a.wav with txt/a_1.txt"),
    ],
)
def test_what_cannot_be_told_is_refused(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read_corpus(make(tmp_path, files, ["a.wav", "b.wav"]))


def save_textgrid(path, tiers, form="long_textgrid"):
    grid = textgrid.Textgrid()
    for name, intervals in tiers.items():
        grid.addTier(textgrid.IntervalTier(name, intervals, 0, 99))
    grid.addTier(textgrid.PointTier("bell", [(1, "ding")], 0, 99))
    grid.save(str(path), form, includeBlankSpaces=True)


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
def test_a_tier_is_a_speaker(tmp_path, form):
    tiers = {"Ann B": [(0, 1.5, 'say "5" [x]!\né'), (2, 3, "no")], "bob": [(2, 4, "yes")]}
    save_textgrid(make(tmp_path, {}, ["r.wav"]) / "r.TextGrid", tiers, form)
    make(tmp_path, {"r.TextGrid": (tmp_path / "r.TextGrid").read_text("utf-8").encode("utf-16")})
    assert [(u.id, u.speaker, u.words, u.within) for u in read_corpus(tmp_path).train] == [
        ("r-00000000", "Ann_B", ("say", '"5"', "[x]!", "é"), Span(0, 1.5)),
        ("r-00002000-Ann_B", "Ann_B", ("no",), Span(2, 3)),
        ("r-00002000-bob", "bob", ("yes",), Span(2, 4)),
    ]


def test_an_aligners_tiers_are_not_speakers(tmp_path, caplog):
    caplog.set_level("INFO")
    make(tmp_path, {"ann/c.txt": "typed"}, ["ann/a.wav", "ann/b.wav", "ann/c.wav"])
    words, phones = [(1, 2, "go"), (2, 3, "sp"), (3, 4, "on")], [(1, 2, "G")]
    for name in "ac":
        save_textgrid(tmp_path / f"ann/{name}.TextGrid", {"words": words, "phones": phones})
    save_textgrid(tmp_path / "ann/b.TextGrid", {"bob - words": words, "bob": [(0, 5, "Go on.")]})
    assert [(u.id, u.speaker, u.words, u.within) for u in read_corpus(tmp_path).train] == [
        ("a", "ann", ("go", "on"), Span(1, 4)),
        ("b", "bob", ("Go", "on."), Span(0, 5)),
        ("c", "ann", ("typed",), Span(0, math.inf)),
    ]
    assert "ignoring the tiers named bob - words, phones" in caplog.text


def test_tiers_that_may_be_translations_are_not_speakers(tmp_path):
    path, times = make(tmp_path, {}, ["r.wav"]) / "r.TextGrid", [(0, 2), (3, 5)]

    def save(**texts):
        save_textgrid(path, {n: [(*t, text) for t in times] for n, text in texts.items()})

    save(**{"ref@ann": "story", "tx@ann": "sigue", "ft@ann": "go on"})
    assert {(u.speaker, *u.words) for u in read_corpus(tmp_path).train} == {("ann", "sigue")}
    save(Spanish="sigue", English="go on")
    with pytest.raises(InputError, match="r.TextGrid: .*--tiers Spanish,English"):
        read_corpus(tmp_path)
    assert {u.words for u in read_corpus(tmp_path, tiers="spanish").train} == {("sigue",)}
    assert len(read_corpus(tmp_path, tiers="Spanish,English").train) == 4
    with pytest.raises(InputError, match="no tier named 'French'.*English,Spanish"):
        read_corpus(tmp_path, tiers="Spanish,French")


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
def test_a_textgrid_cut_at_any_line_is_refused(tmp_path, form):
    path = make(tmp_path, {}, ["r.wav"]) / "r.TextGrid"
    save_textgrid(path, {"ann": [(0, 1, "go"), (2, 3, "on")]}, form)
    lines = path.read_text().splitlines()
    path.write_text("\r\n".join(lines))
    assert len(read_corpus(tmp_path).train) == 2
    for count in range(len(lines)):
        path.write_text("\n".join(lines[:count]))
        with pytest.raises(InputError, match="cut short"):
            read_corpus(tmp_path)


@pytest.mark.parametrize(
    ("files", "rows"),
    [
        ({"a.txt": "A"}, slice(None)),
        ({"text": "a A"}, slice(None)),
        ({"t.csv": "path,text\na.npy,A"}, slice(None)),
        ({"t.csv": "feature_path,text,start,end\na.npy,A,0.1,0.3"}, slice(10, 30)),
    ],
)
def test_numpy_features(tmp_path, files, rows):
    frames = np.random.default_rng(0).normal(size=(50, 3))
    np.save(tmp_path / "a.npy", np.asfortranarray(frames))
    (found,) = read_corpus(make(tmp_path, files)).train
    np.testing.assert_array_equal(read_stored(found)[0], frames[rows].astype(np.float32))


def test_numpy_files_that_hold_no_features(tmp_path):
    np.save(tmp_path / "pickle.npy", np.array([[{}]]))
    np.save(tmp_path / "nan.npy", np.full((5, 2), 1e300))
    make(tmp_path, {"cut.npy": (tmp_path / "nan.npy").read_bytes()[:-8], "empty.npy": ""})
    assert len(survey(read_recordings([tmp_path], None)).unreadable) == 4
    np.save(tmp_path / "wave.npy", np.zeros(16000))
    with pytest.raises(Unsupported, match=r"shape \(16000,\).*a row for each frame"):
        survey(read_recordings([tmp_path / "wave.npy"], None))


def test_lhotse_cuts_trimmed_to_supervisions_that_overlap(tmp_path):
    times = {"a": (1.0, 2.0), "b": (2.1, 2.0)}
    cuts = [
        {
            "id": name,
            "start": start,
            "duration": length,
            "recording": recording("r", "r.wav"),
            "supervisions": [
                {"id": other, "start": round(at - start, 6), "duration": lasts, "text": other}
                for other, (at, lasts) in times.items()
            ],
        }
        for name, (start, length) in times.items()
    ]
    found = read_corpus(make(tmp_path, {"cuts.jsonl": json_lines(cuts)}, ["r.wav"])).train
    assert [(u.id, u.within) for u in found] == [("a", Span(1, 3)), ("b", Span(2.1, 4.1))]
