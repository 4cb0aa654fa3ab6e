"""`python -m dtmp_torch` is the `dtmp` command."""

import sys

from dtmp_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())
