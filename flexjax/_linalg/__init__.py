"""Linear systems, each kind of solve behind the interface in `base`."""
