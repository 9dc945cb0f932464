import sys

from neuralpi_cli import main

sys.exit(main())
