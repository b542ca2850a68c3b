import time

import jax

from jaxmmi.speech.runtime.timing import Stopwatch


def test_compile_time_is_cpu_time_and_not_waiting():
    def slow_to_trace(x):
        time.sleep(1)
        began = time.thread_time()
        while time.thread_time() < began + 0.1:
            pass
        return x

    square = jax.jit(lambda x: x @ x)
    square(matrix := jax.numpy.ones((700, 700))).block_until_ready()
    stopwatch = Stopwatch()
    jax.make_jaxpr(slow_to_trace)(1.0)
    while stopwatch.read()["cpu_s"] < 1.0:  # work on XLA's threads, which is not the host's
        square(matrix).block_until_ready()
    assert 0.1 <= stopwatch.read_with_shares()["compile_s"] < 0.4
