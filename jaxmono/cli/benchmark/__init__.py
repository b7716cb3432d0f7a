"""`jaxmono benchmark`: a check of the answers and the speed of the device at hand."""
