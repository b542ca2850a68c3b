"""A tiny synthetic corpus, and one finished run on it that tests start from."""

import pytest
from command_line import SAT, TINY, jaxmmi

from jaxmmi.speech.cache import cached_folder
from jaxmmi.speech.corpora.demo import write_demo


@pytest.fixture(scope="session")
def corpus():
    return cached_folder("corpus", lambda folder: write_demo(folder, minutes=3))


@pytest.fixture(scope="session")
def finished(corpus):
    def train(run):
        assert jaxmmi("train", "--corpus", corpus, "--out", run, *TINY) == 0

    return cached_folder("finished", train)


@pytest.fixture(scope="session")
def adapted(corpus, finished):
    def train(run):
        assert jaxmmi("train", "--corpus", corpus, "--out", run, "--from", finished, *SAT) == 0

    return cached_folder("adapted", train)
