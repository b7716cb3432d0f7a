"""`jaxmono monitor`: its flags, one run over a file or a live stream, and its report."""
