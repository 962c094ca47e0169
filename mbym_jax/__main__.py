"""``python -m mbym_jax`` is the ``mbym`` command."""

import sys

from mbym_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
