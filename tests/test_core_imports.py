"""The mathematics loads nothing but itself and JAX's libraries."""

import pickle
import subprocess
import sys

from enumeration import SCALES, random_utterance
from tiny_models import HMMS, random_model

import jaxmmi

# Tracing runs all the Python that a call would, and compiles nothing.
SCRIPT = """
import pickle, sys
import equinox as eqx, numpy as np, optax
import jaxmmi
from jaxmmi import criteria, updates

model, batch = pickle.load(sys.stdin.buffer)
criterion = criteria.mmi(0.1)
for function in (jaxmmi.objective, jaxmmi.accumulate, jaxmmi.posteriors):
    eqx.filter_eval_shape(function, model, batch, criterion)
rule = updates.chain(updates.i_smoothing(5.0), updates.ebw(), updates.from_optax(optax.sgd(0.1)))
eqx.filter_eval_shape(jaxmmi.make_step(criterion, rule), model, rule.init(model), batch)
scores, lengths, graph = np.zeros((1, 4, 3), "f"), np.array([4]), jaxmmi.ctc_graph([1, 2])
eqx.filter_eval_shape(jaxmmi.lf_mmi_loss, scores, lengths, graph, graph)
eqx.filter_eval_shape(jaxmmi.best_path, scores, lengths, graph)
jaxmmi.make_fmmi_steps, jaxmmi.adaptation.estimate_fmllr
print(*sys.modules)
"""
HOST_LIBRARIES = {
    *("numba", "llvmlite", "rich", "tqdm", "loky", "pydantic", "matplotlib"),
    *("soundfile", "av", "xopen", "safetensors", "orbax", "platformdirs"),
}
HOST_PACKAGES = {"speech", "recipe", "cli"}


def test_using_the_core_loads_no_numba_file_library_or_progress_bar():
    frames, pair = random_utterance(3)
    given = random_model(3), jaxmmi.pack([jaxmmi.Example(frames, *pair, HMMS, SCALES)])
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], input=pickle.dumps(given))
    modules = [name.split(".") for name in printed.decode().split()]
    assert ["jaxmmi", "criteria"] in modules
    assert not HOST_LIBRARIES & {name[0] for name in modules}
    assert not HOST_PACKAGES & {name[1] for name in modules if name[0] == "jaxmmi" and name[1:]}
