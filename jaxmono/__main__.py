"""`python -m jaxmono` is the `jaxmono` command."""

import sys

from jaxmono.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
