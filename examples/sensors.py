"""Forty sensors send one row at a time, and one receiver estimates their covariance."""

import torch

import onebit_torch as ob

CHANNELS = 20
SENSORS = 40
ROWS = 4000

torch.manual_seed(0)
mixing = torch.eye(CHANNELS) + 0.3  # the channels share a common factor
sample, readings = (torch.randn(256 + ROWS, CHANNELS) @ mixing).split([256, ROWS])

# Fit this once. `save` and `load` carry it to every sensor and to the receiver.
calibration = ob.Calibration.fit(sample)
sensors = [ob.Quantizer(bits=1, calibration=calibration) for _ in range(SENSORS)]
receiver = ob.Covariance()

for number, row in enumerate(readings):
    message = sensors[number % SENSORS].encode(row).to_bytes()
    receiver.update(ob.Packet.from_bytes(message, calibration=calibration))

exact = readings.T.cov()
print(f"bytes a row: {len(message)}")
print(f"bytes a row as float32: {row.nbytes}")
print(f"relative error: {(receiver.compute() - exact).norm() / exact.norm():.3f}")
