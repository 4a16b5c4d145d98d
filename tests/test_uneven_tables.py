"""No wide estimator or model is silently worse than the mean, or far from scikit-learn's."""

import warnings

import pytest

from benchmarks.drawn_tables import KINDS, draw
from benchmarks.uneven_tables import METHODS, outcomes

SHAPE = 400, 800
MODELS = {"`ElasticNet`", "`Ridge`", "`Logistic`"}  # they warn of dense columns and sorted rows


@pytest.mark.parametrize("is_real", [True, False], ids=["real", "noise"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_method_is_near_its_peer_or_warns(kind, is_real):
    found = list(outcomes(draw(kind, is_real, SHAPE, seed=0)))
    assert not [outcome for outcome in found if outcome.is_silently_wrong]
    if is_real and kind not in ("an outlying row", "few rows"):  # a warning is no way out
        warned = {outcome.method for outcome in found if outcome.has_warned}
        assert warned <= (set() if kind in ("sparse", "rare") else MODELS)


def test_a_method_that_overfits_or_hides_its_warning_is_caught():
    predict, peer = METHODS["bits"]

    def silenced(drawn):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return predict(drawn)

    for kind, method in (
        ("an outlying row", silenced),
        ("rare", lambda drawn: 2 * predict(drawn)),
    ):
        (outcome,) = outcomes(draw(kind, True, SHAPE, seed=0), {"control": (method, peer)})
        assert outcome.is_silently_wrong
