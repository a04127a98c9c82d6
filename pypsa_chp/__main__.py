"""``python -m pypsa_chp`` runs the command."""

import sys

from pypsa_chp.cli import main

if __name__ == "__main__":
    sys.exit(main())
