"""``python -m lqdsl`` is the ``lqdsl`` command."""

import sys

from lqdsl.cli import main

if __name__ == "__main__":
    sys.exit(main())
