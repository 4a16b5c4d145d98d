"""An exact all-reduce at every step."""

from training.methods.base import Method

METHOD = Method
