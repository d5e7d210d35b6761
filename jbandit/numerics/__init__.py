"""Private groundwork for the numerical packages: pytrees, lane arithmetic, random streams and long sums."""
