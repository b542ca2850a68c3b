"""A tiny synthetic corpus, and one finished run on it that tests start from."""

import pytest
from command_line import TINY, jaxmmi

from jaxmmi.recipe.demo import write_demo


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpus")
    write_demo(folder, minutes=3)
    return folder


@pytest.fixture(scope="session")
def finished(corpus, tmp_path_factory):
    run = tmp_path_factory.mktemp("finished")
    assert jaxmmi("train", "--corpus", corpus, "--out", run, *TINY) == 0
    return run
