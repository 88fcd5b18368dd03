import pytest

from xda.threads import run_each


@pytest.mark.parametrize("threads", [1, 2])
def test_an_exhausted_iterator_in_the_work_is_an_error_and_not_the_end(threads):
    with pytest.raises(RuntimeError, match="StopIteration"):
        run_each(lambda item: next(iter(())), [1, 2, 3], threads)
