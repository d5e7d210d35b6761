"""The parts of `Identifying`: the fit of A and B, and the size of the probes."""
