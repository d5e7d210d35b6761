"""Private parts of `FittedCost`. Each works on one seed, once in a block of rounds."""
