import sys

from bids_stereo.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
