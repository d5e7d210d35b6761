"""The pilot search, for any controller. Its public face is `jbandit.autotune`."""
