import pytest

pytest.importorskip("anyascii", reason="the words extra is not installed")
