import torch

import onebit_torch as ob


def test_a_spike_that_the_pilot_rows_miss_is_not_clipped_away():
    x = torch.randn(8192, 8)
    x[4001 + torch.arange(8), torch.arange(8)] = 100  # over half of each column's variance
    assert ob.Quantizer(8)(x).amax(0).min() > 70 > ob.Quantizer(8, horizon=1)(x).amax(0).min()
