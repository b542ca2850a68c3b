import struct
from pathlib import Path

import numpy as np
import pytest

from jaxmmi.errors import InputError
from jaxmmi.speech.formats.htk.features import (
    ScriptEntry,
    canonical_kind,
    read_htk_features,
    read_script,
    write_htk_features,
)

FRAMES = np.arange(15, dtype=np.float32).reshape(5, 3)


def feature_bytes(frames=FRAMES, order=">", kind=6 | 0o100):
    header = struct.pack(order + "iihH", len(frames), 100000, 12, kind)
    return header + frames.astype(order + "f4").tobytes()


def read(folder, data, frames=None):
    (folder / "a.mfc").write_bytes(data)
    return read_htk_features(ScriptEntry("a", folder / "a.mfc", frames))


@pytest.mark.parametrize("order", "<>")
def test_either_byte_order_and_a_range(tmp_path, order):
    frames, kind = read(tmp_path, feature_bytes(order=order))
    assert (frames.tolist(), frames.dtype, kind) == (FRAMES.tolist(), np.float32, "MFCC_E")
    frames, _ = read(tmp_path, feature_bytes(order=order), range(3, 5))
    assert frames.tolist() == FRAMES[3:].tolist()


def test_compressed_with_a_checksum(shared, tmp_path):
    folder = shared / "reference/htk"
    plain, kind = read_htk_features(ScriptEntry("a", folder / "feat/an108-mdxn-b.mfc"))
    data = bytearray((folder / "an108-mdxn-b.compressed.mfc").read_bytes())
    frames, compressed_kind = read(tmp_path, data)
    assert kind == compressed_kind == canonical_kind("mfcc_0_d_a_z_c")
    assert frames.dtype == np.float32
    np.testing.assert_allclose(frames, plain, atol=4e-4)
    np.testing.assert_array_equal(read(tmp_path, data, range(2, 9))[0], frames[2:9])
    data[1000] ^= 1
    with pytest.raises(InputError, match="checksum"):
        read(tmp_path, data)


@pytest.mark.parametrize(
    ("data", "frames", "message"),
    [
        (b"", None, "too short"),
        (feature_bytes()[:-1], None, "cut short"),
        (feature_bytes(FRAMES[:0]), None, "no whole frames"),
        (feature_bytes(FRAMES * np.nan), None, "NaN"),
        (feature_bytes(kind=0), None, "WAVEFORM"),
        (feature_bytes(), range(6), "past the last"),
    ],
)
def test_refusals(tmp_path, data, frames, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, data, frames)


def test_script(tmp_path):
    script, odd = tmp_path / "train.scp", tmp_path / "rate=8.mfc"
    odd.touch()
    script.write_text(f'my feat/a.mfc\n"x y/b.mfc"\nc.plp=long.plp[10,19]\nd=e.mfc\n{odd}\n')
    assert read_script(script) == [
        ("a", Path("my feat/a.mfc"), None),
        ("b", Path("x y/b.mfc"), None),
        ("c", Path("long.plp"), range(10, 20)),
        ("d", Path("e.mfc"), None),
        ("rate=8", odd, None),
    ]
    for line in ("other/a.mfc", "b=a.mfc[5,4]"):
        script.write_text(f"a.mfc\n{line}")
        with pytest.raises(InputError, match="line 2"):
            read_script(script)


def test_conversion_gives_what_hcopy_stored(shared, tmp_path):
    stored = read_htk_features(shared / "reference/htk/feat/an108-mdxn-b.mfc")
    write_htk_features(tmp_path / "a.mfc", stored.frames[:, :13] + 5, "MFCC_0")
    frames, kind = read_htk_features(tmp_path / "a.mfc", "mfcc_0_d_a_z")
    assert kind == stored.kind
    np.testing.assert_allclose(frames, stored.frames, atol=2e-5)


SQUARES = np.arange(5.0) ** 2


@pytest.mark.parametrize(
    ("kind", "middle"),
    [
        ("MFCC", [4]),
        ("MFCC_E_Z", [-2, 12]),
        ("MFCC_0_Z", [-2, -4]),
        ("MFCC_0_D", [4, 8, 4, 8]),
        ("MFCC_E_D_N", [4, 4, 12]),
        ("MFCC_D DELTAWINDOW=3", [4, (8 + 2 * 16 + 3 * 16) / 28]),
        ("MFCC_D DELTAWINDOW=3 SIMPLEDIFFS=T", [4, 16 / 6]),
        ("MFCC_D_A DELTAWINDOW=1 ACCWINDOW=1", [4, 4, 2]),
    ],
)
def test_each_qualifier_by_hand(tmp_path, kind, middle):
    write_htk_features(tmp_path / "a.mfc", np.outer(SQUARES, [1, 2, 3]), "MFCC_E_0")
    assert read_htk_features(tmp_path / "a.mfc", kind).frames[2] == pytest.approx(middle)


@pytest.mark.parametrize("kind", ["PLP_Z", "MFCC_E_Z", "MFCC_0_A_Z", "MFCC_0_N_Z", "MFCC_0_D"])
def test_a_kind_that_cannot_be_made_is_refused(tmp_path, kind):
    write_htk_features(tmp_path / "a.mfc", FRAMES, "MFCC_0_Z")
    with pytest.raises(InputError, match="a.mfc: holds MFCC_Z_0, from which .* cannot be made"):
        read_htk_features(tmp_path / "a.mfc", kind)


def test_a_kind_with_no_static_energy_is_stored_as_htk_stores_it(tmp_path):
    write_htk_features(tmp_path / "a.mfc", FRAMES, "MFCC_E_D_N")
    stored = read_htk_features(tmp_path / "a.mfc")
    assert (stored.kind, stored.frames.shape) == ("MFCC_E_D", (5, 4))
    assert read_htk_features(tmp_path / "a.mfc", "MFCC_E_D_N").frames.tolist() == FRAMES.tolist()
