"""The benchmark's parts for accelerators, on a tiny synthetic system and with no accelerator."""

import csv
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import benchmark
from experiments.speed import device, gpu, problems
from experiments.speed.hlo import read_cost
from experiments.speed.synthetic import Size

TINY = Size(hours=0.01, words=12, phones=6, contexts=2, gaussians=2, dim=5, utterance_words=6)

# Each of ten turns adds row i of a table to a vector, and scatters two numbers into the sum.
HLO = """HloModule example

%add_row (table: f32[10,100], i: s32[], sum: f32[100]) -> f32[100] {
  %table = f32[10,100]{1,0} parameter(0)
  %i = s32[] parameter(1)
  %sum = f32[100]{0} parameter(2)
  %doubled = f32[10,100]{1,0} add(%table, %table)
  %row = f32[1,100]{1,0} dynamic-slice(%doubled, %i, %i), dynamic_slice_sizes={1,100}
  %flat = f32[100]{0} bitcast(%row)
  ROOT %new = f32[100]{0} add(%sum, %flat)
}

%turn (carry: (s32[], f32[10,100], f32[100])) -> (s32[], f32[10,100], f32[100]) {
  %carry = (s32[], f32[10,100]{1,0}, /*index=2*/f32[100]{0}) parameter(0)
  %n = s32[] get-tuple-element(%carry), index=0
  %rows = f32[10,100]{1,0} get-tuple-element(%carry), index=1
  %old = f32[100]{0} get-tuple-element(%carry), index=2
  %places = s16[2]{0} constant({1, 2})
  %values = f32[2]{0} constant({1, 2})
  %added = f32[100]{0} fusion(%rows, %n, %old), kind=kLoop, calls=%add_row
  %more = f32[100]{0} scatter(%added, %places, %values), to_apply=%plus
  ROOT %next = (s32[], f32[10,100]{1,0}, f32[100]{0}) tuple(%n, %rows, %more)
}

%cheap (a: pred[7]) -> pred[7] {
  ROOT %a = pred[7]{0} parameter(0)
}

%dear (b: pred[7]) -> pred[7] {
  %b = pred[7]{0} parameter(0)
  ROOT %c = pred[7]{0} copy(%b)
}

ENTRY %main (first: (s32[], f32[10,100], f32[100]), flags: pred[7]) -> pred[7] {
  %first = (s32[], f32[10,100]{1,0}, f32[100]{0}) parameter(0)
  %flags = pred[7]{0} parameter(1)
  %last = (s32[]) while(%first), body=%turn, backend_config={"known_trip_count":{"n":"10"}}
  ROOT %d = pred[7]{0} conditional(%last, %flags, %flags), branch_computations={%cheap, %dear}
}
"""


def test_launches_and_bytes_are_those_counted_by_hand():
    cost = read_cost(HLO)
    adding = 400 + 4 + 400 + 400  # one row, its number, the old sum and the new
    scattering = 4 + 8 + 2 * 8  # the places, the values, and two numbers read and written
    assert (cost.launches, cost.scatters_in_loops) == (10 * 2 + 1, 1)
    assert cost.bytes == pytest.approx(10 * (adding + scattering) + 2 * 7)


def test_the_loops_of_a_compiled_program_are_found_with_their_lines():
    def program(rows):
        def block(x):
            return jax.lax.scan(lambda x, row: (jnp.sin(x + row), None), x, rows)[0] + 1

        return jax.lax.while_loop(lambda x: x.sum() < 5, block, rows[0])

    (outer,) = read_cost(jax.jit(program).lower(np.ones((50, 900))).compile().as_text()).loops
    (inner,) = outer.turn.loops
    assert (outer.turns, inner.turns) == (None, 50)
    assert inner.source == f"test_benchmark_devices.py:{program.__code__.co_firstlineno + 2}"
    assert inner.turn.bytes >= 3 * 900 * 4 and outer.turn.launches > 50


@pytest.mark.parametrize(
    ("name", "count"), [(problems.FMMI, 3), (problems.FMLLR, 2), (problems.NETWORK, 1)]
)
def test_the_real_programs_are_caught_and_lower_for_accelerators(name, count, tmp_path):
    words = "train.devices=1", *["tdnn.layers=1"] * (name == problems.NETWORK)
    with problems.as_on_a_gpu(), problems.opened(name, TINY, 10, tmp_path, words) as work:
        traced = [program.trace(2) for program in gpu.programs(name, work)]
    assert len(traced) == count
    text = traced[count // 2].lower(lowering_platforms=("cuda", "tpu")).as_text()
    products = re.findall(r"stablehlo\.dot.*", text)
    assert products and not re.search(r"[x<]f64>|callback", text)
    assert name == problems.NETWORK or all("HIGHEST, HIGHEST" in each for each in products)


@pytest.fixture
def first_contact(tmp_path, monkeypatch):
    monkeypatch.setattr(device, "in_own_process", lambda work, *arguments: work(*arguments))
    monkeypatch.setattr(device, "PROBLEMS", ["ML by Viterbi"])
    monkeypatch.setattr(device, "SIZE", TINY)
    monkeypatch.setattr(device, "SHARD_SECONDS", 6)
    return lambda: benchmark.main(["--part", "device", "--out", str(tmp_path)])


def test_wide_steps_agree_with_narrow_ones(first_contact, tmp_path, capsys):
    assert first_contact() == 0
    said = capsys.readouterr().out
    assert "Every step agrees." in said and "no accelerator" in said
    with (tmp_path / "device.csv").open() as file:
        figures = {row["figure"]: float(row["median"]) for row in csv.DictReader(file)}
    assert 0 < figures["statistics_difference"] < 1e-5 and figures["model_difference"] < 1e-3


def coarse(result):
    return jax.tree.map(lambda x: np.float32(jnp.bfloat16(x)), result.statistics)


@pytest.mark.parametrize(
    ("fault", "verdict"),
    [
        (lambda r: r._replace(statistics=coarse(r)), r"DIFFERS: statistics by [^;]*$"),
        (lambda r: r._replace(model=jax.tree.map(lambda x: x * np.nan, r.model)), "model by nan"),
        (lambda r: 1 / 0, "FAILED on the CPU's wide steps: ZeroDivisionError"),
    ],
)
def test_a_faulty_device_is_named(first_contact, monkeypatch, capsys, fault, verdict):
    def iterate(work):
        result = problems.iterate(work)
        return fault(result) if jax.default_backend() == "gpu" else result

    monkeypatch.setattr(device, "iterate", iterate)
    with pytest.raises(SystemExit, match="1"):
        first_contact()
    said = capsys.readouterr().out
    assert re.search(verdict, said, re.MULTILINE) and "1 of 1 steps do not agree" in said
