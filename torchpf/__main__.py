import sys

from torchpf.experiment.cli import main

if __name__ == "__main__":
    sys.exit(main())
