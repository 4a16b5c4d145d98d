"""Each rule of a calibration, on rows that are coded worse without it."""

import torch

import onebit_torch as ob


def squared_errors(x, sample_rows, basis=False, bits=1):
    calibration, rest = ob.Calibration.fit(x[:sample_rows], basis), x[sample_rows:]
    return (ob.Quantizer(bits, calibration=calibration)(rest) - rest).square()


def lost_share(x, sample_rows):
    return squared_errors(x, sample_rows, basis=True).mean(0).sum() / x.var(0).sum()


def test_winsorising_keeps_a_few_huge_rows_from_moving_the_centres():
    x = torch.randn(3000, 256)
    x[::64, :100] += 60
    assert squared_errors(x, 1000).mean(1).median() < 0.55  # the code's own noise is 0.475


def test_a_sparse_column_keeps_the_size_of_its_tails():
    sparse = (torch.rand(3000, 16) < 0.07) * torch.randn(3000, 16).square()
    assert squared_errors(torch.cat([torch.randn(3000, 16), sparse], 1), 1000)[:, :16].mean() < 0.65


def test_one_column_with_outliers_does_not_drown_the_others():
    x = torch.randn(3000, 16)
    x[::50, 0] *= 300
    assert squared_errors(x, 1000)[:, 1:].mean() < 1.5


def test_columns_of_like_sizes_keep_their_units_under_a_basis():
    assert lost_share(torch.randn(3000, 64) * torch.logspace(0, 1.5, 64), 1000) < 0.2


def test_columns_in_far_smaller_units_still_get_bits_under_a_basis():
    x = torch.randn(3000, 128) * torch.tensor([1e4] * 80 + [1] * 48)
    assert squared_errors(x, 1000, basis=True, bits=6)[:, 80:].mean() < 0.01


def test_shrinking_the_covariance_ranks_the_axes_that_a_short_sample_misses():
    assert lost_share(torch.randn(2000, 128) * torch.logspace(0, 1.2, 128), 24) < 0.35


def test_the_wiener_filter_beats_unbiased_decoding():
    assert lost_share(torch.randn(6000, 256), 4000) < 0.38  # 0.475 / 1.475 at best, against 0.475
