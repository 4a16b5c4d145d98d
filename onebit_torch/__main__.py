"""`python -m onebit_torch`, which is how torchrun starts the command."""

import sys

from onebit_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
