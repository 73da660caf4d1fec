"""The models and the checks that `tests/test_every_estimator.py` crosses. A check takes a model's name."""

import pytest

pytest.register_assert_rewrite(*(f"{__name__}.{name}" for name in ("frames", "keywords", "members", "models")))
