import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# These need Triton, build a wheel, or take long. The Makefile names their files.
collect_ignore = ["kernels/gpu", "install", "slow"]


def pytest_addoption(parser):
    parser.addoption(
        "--device", default="auto", help="cpu, cuda, or auto for CUDA where there is one"
    )


@pytest.fixture(scope="session")
def device(request):
    name = request.config.getoption("--device")
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    return torch.empty(0, device=name).device


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    # Small tensors gain nothing from threads. Tests of threading ask for them.
    torch.set_num_threads(1)
