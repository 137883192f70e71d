"""``python -m magain``, the same as the ``magain`` command."""

import sys

from magain.cli import main

if __name__ == "__main__":
    sys.exit(main())
