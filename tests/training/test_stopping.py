"""SIGTERM in the training loop."""

import signal
from types import SimpleNamespace

import numpy as np
import pytest
from tiny_models import random_model

from jaxmmi.speech.runtime.shards import Shards
from jaxmmi.speech.runtime.stopping import heeding_sigterm
from jaxmmi.speech.training.loop import History, State, Work, train
from jaxmmi.steps.step import Result


def test_a_signal_while_an_iteration_is_measured_does_not_lose_it(tmp_path):
    def evaluate(iteration, state):
        signal.raise_signal(signal.SIGTERM)
        decoded = []
        Shards.make_all(range(3), decoded.append, "Decoding")
        return {"decoded": len(decoded)}

    step = SimpleNamespace(iterate=lambda model, state, *_: Result(model, state, {}))
    plan = SimpleNamespace(
        name="made up",
        iterations=2,
        prepare=lambda iteration, state: Work(state, step, None),
        finish=lambda iteration, state, result: state,
        evaluate=evaluate,
        resumes_after=lambda iteration: True,
    )
    first = State(random_model(0), None, np.ones(2), np.ones(7))
    with pytest.raises(SystemExit, match="SIGTERM"), heeding_sigterm():
        train(plan, first, History(tmp_path))
    assert [line["decoded"] for line in History(tmp_path).lines] == [3]
