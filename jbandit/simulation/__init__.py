"""The environment, the two rollouts and their driver. Their public face is `simulate` and `Environment`."""
