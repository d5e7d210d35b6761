"""The rollouts. Their public face is `jbandit.simulate`."""
