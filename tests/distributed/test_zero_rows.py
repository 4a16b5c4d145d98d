import pytest
import torch

from onebit_torch.distributed.exchange import zero_rows


@pytest.mark.parametrize("width", [8, 200])
@pytest.mark.parametrize("value", [-1.0, 1e-40, torch.nan])
@pytest.mark.parametrize("dense_rows", [0, 6])
def test_one_entry_of_any_sign_or_size_marks_its_row(device, width, value, dense_rows):
    matrix = torch.zeros(9, width, device=device)
    matrix[:dense_rows], matrix[7, -1] = 1, value
    expected = [row < dense_rows or row == 7 for row in range(9)]
    assert zero_rows.used_rows([matrix]).tolist() == expected
