"""How work is spread over devices and threads, and how much memory there is for it."""
