"""``python -m jaxpo``."""

import sys

from jaxpo.cli import main

if __name__ == "__main__":
    sys.exit(main())
