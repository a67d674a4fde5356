"""`python -m torch_xbar` is `torch-xbar`."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
