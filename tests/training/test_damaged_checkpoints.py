import signal
from pathlib import Path

import numpy as np
import pytest

from jaxmmi.errors import InputError
from jaxmmi.speech.runtime.checkpoints import _orbax_at, load_checkpoint, save_checkpoint
from jaxmmi.speech.training.loop import History


def test_a_cut_in_any_file_of_the_last_checkpoint_costs_one_iteration_at_most(tmp_path, caplog):
    history, states = History(tmp_path), {n: {"x": np.arange(50.0) * n} for n in (1, 2)}
    for iteration, state in states.items():
        save_checkpoint(history.checkpoint(iteration), state)
        history.lines.append({"iteration": iteration})
    kept = set()
    for path in filter(lambda path: path.is_file(), sorted(history.checkpoint(2).rglob("*"))):
        history.commit()
        whole = path.read_bytes()
        path.write_bytes(whole[: len(whole) // 2])
        resumed = History(tmp_path)
        kept.add(last := len(resumed.lines))
        np.testing.assert_array_equal(resumed.state(last, {"x": 0})["x"], states[last]["x"])
        path.write_bytes(whole)
    assert 1 in kept
    assert "checkpoint-0002 is damaged or missing: going on from iteration 1" in caplog.text


def test_a_wrong_byte_in_a_checkpoint_is_never_loaded(tmp_path):
    state = {"x": np.random.default_rng(0).integers(0, 256, 4000, np.uint8)}  # incompressible
    save_checkpoint(tmp_path / "c", state)
    refused = 0
    for path in filter(Path.is_file, sorted((tmp_path / "c").rglob("*"))):
        whole, middle = path.read_bytes(), path.stat().st_size // 2
        path.write_bytes(bytes(byte ^ (at == middle) for at, byte in enumerate(whole)))
        try:
            np.testing.assert_array_equal(load_checkpoint(tmp_path / "c", state)["x"], state["x"])
        except InputError:
            refused += 1
        path.write_bytes(whole)
    assert refused


@pytest.mark.parametrize("name", ["exp[1]", "a*?", "50% #2", "é {x}"])
def test_any_folder_can_hold_checkpoints(tmp_path, name):
    save_checkpoint(folder := tmp_path / name / "checkpoint-0001", {"x": np.arange(3)})
    assert load_checkpoint(folder, {"x": 0})["x"].tolist() == [0, 1, 2]
    assert list(tmp_path.glob("*/*")) == [folder]


@pytest.mark.parametrize("top", ["gs", "gcs", "s3", "az"])
def test_orbax_is_never_given_a_local_path_that_it_takes_for_cloud_storage(top):
    with _orbax_at(folder := Path(f"/{top}/lab/checkpoint-0001")) as (_, path):
        assert path.parts[1] != top and path.resolve() == folder.resolve()


def test_ctrl_c_waits_for_a_checkpoint_to_be_whole(tmp_path, monkeypatch, request):
    from orbax.checkpoint import v1 as orbax

    def interrupted(*arguments, save=orbax.save, **options):
        signal.raise_signal(signal.SIGINT)
        save(*arguments, **options)

    # A shell's background job begins with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setattr(orbax, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save_checkpoint(tmp_path / "c", {"x": np.arange(3)})
    assert load_checkpoint(tmp_path / "c", {"x": 0})["x"].tolist() == [0, 1, 2]
