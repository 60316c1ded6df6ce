from threadpoolctl import threadpool_limits

from denoise_cli.engine.runtime import blas


def threads():
    return {library["num_threads"] for library in blas._libraries().info()}


def test_the_callers_setting_returns_when_the_last_of_overlapping_calls_ends():
    with threadpool_limits(2):
        first, second = blas.one_blas_thread(), blas.one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        during = threads()
        second.__exit__(None, None, None)
        assert (during, threads()) == ({1}, {2})
