"""Checks that data are what a test or a fit takes them for. All of this runs on the host."""
