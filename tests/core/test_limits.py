import pytest

import qlib
from qlib.core.limits import require_memory


def test_the_memory_limit_can_be_raised(monkeypatch):
    with pytest.raises(qlib.TooLargeError, match=r"this would need about 5 GB.*Try that"):
        require_memory(5e9, "this", "that")
    monkeypatch.setattr(qlib.limits, "memory_gb", 6)
    require_memory(5e9, "this", "that")


def test_a_size_beyond_any_float_is_refused_like_any_other():
    with pytest.raises(qlib.TooLargeError, match=r"1\.00e\+391 GB"):
        require_memory(10**400, "this", "that")


def test_a_bad_or_misspelt_limit_is_an_error():
    with pytest.raises(qlib.InputError, match="memory_gb"):
        qlib.limits.memory_gb = -1
    with pytest.raises(AttributeError):
        qlib.limits.memory = 8
