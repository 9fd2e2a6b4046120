"""How messages move between processes: the wire format, shared memory, sockets, credit and keys."""
