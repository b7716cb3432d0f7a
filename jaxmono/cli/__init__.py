"""The `jaxmono` command: arguments, reading users' files, and printing."""
