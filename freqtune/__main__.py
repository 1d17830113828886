"""python -m freqtune"""

import sys

from freqtune.cli.app import main

if __name__ == "__main__":
    sys.exit(main())
