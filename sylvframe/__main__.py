import sys

from sylvframe.cli import main

sys.exit(main())
