import os
import tempfile

os.environ.setdefault("MPLBACKEND", "agg")
# The command line keeps compiled programs in the user's cache, which tests must neither fill nor depend on.
_cache = tempfile.TemporaryDirectory(prefix="jbandit-tests-", ignore_cleanup_errors=True)
os.environ["XDG_CACHE_HOME"] = _cache.name
