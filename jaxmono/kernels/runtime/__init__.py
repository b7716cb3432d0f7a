"""How operations are dispatched, and how work is spread over devices and threads."""
