"""What jbandit assumes about file systems, JAX's cache and Dask."""

import errno
import os
import shutil
import zlib
from pathlib import Path

import dask
import pytest
from job_cases import python
from studies import study

import jbandit
from jbandit import InputError, run_study
from jbandit.execution import cgroups, machine
from jbandit.execution.cache import drop_torn_entries
from jbandit.execution.cluster import connect
from jbandit.study import open_result


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_or_syncing(tmp_path, monkeypatch, code):
    def refuse(code):
        def call(*_):
            raise OSError(code, os.strerror(code))

        return call

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse(code))
    monkeypatch.setattr(os, "fsync", refuse(errno.EINVAL))
    result = run_study(study(), tmp_path / "out.nc")
    assert open_result(tmp_path / "out.nc")["cost"].equals(result["cost"]) and os.listdir(tmp_path) == ["out.nc"]


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job:7/step/task",
            {
                "slurm/job:7/cpu.max": "50000 100000",
                "slurm/job:7/memory.max": "9000",
                "slurm/job:7/memory.current": "5000",
                "slurm/job:7/memory.stat": "anon 4000\nactive_file 300\ninactive_file 700",
                "slurm/job:7/step/cpu.max": "max 100000",
                "slurm/job:7/step/memory.max": "max",
                "slurm/other/memory.max": "1",
            },
        ),
        (
            "5:cpuset:/other\n4:cpu,cpuacct:/job/step\n3:memory:/job/step\n0::/",
            {
                "cpu/job/cpu.cfs_quota_us": "100000",
                "cpu/job/cpu.cfs_period_us": "100000",
                "cpu/job/step/cpu.cfs_quota_us": "-1",
                "cpu/job/step/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "9000",
                "memory/job/memory.usage_in_bytes": "5000",
                "memory/job/memory.stat": "inactive_file 0\ntotal_inactive_file 1000",
                "memory/job/step/memory.limit_in_bytes": "9223372036854771712",
            },
        ),
        ("0::/../../outside/the/container", {"cpu.max": "100000 100000", "memory.max": "5000"}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_limits_on_an_enclosing_cgroup(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    assert (machine.cores(), machine.free_memory()) == (1, 5000)


def test_the_code_version_covers_every_module_wherever_it_lies(tmp_path, monkeypatch):
    from jbandit.execution import fingerprint

    root = Path(jbandit.__file__).parent
    copy = shutil.copytree(root, tmp_path / "jbandit", ignore=shutil.ignore_patterns("__pycache__"))
    version, expected = fingerprint.code_version.__wrapped__, fingerprint.code_version()
    monkeypatch.setattr(fingerprint, "__file__", str(copy / Path(fingerprint.__file__).relative_to(root)))
    (copy / ".ipynb_checkpoints").mkdir()
    (copy / ".ipynb_checkpoints" / "errors.py").write_text("")
    assert version() == expected
    seen = {expected}
    for file in (copy / "controllers/fitted/planning.py", copy / "errors.py", copy / "numerics/new.py"):
        with file.open("a") as source:
            source.write("changed = True\n")
        seen.add(version())
    assert len(seen) == 4


def test_only_torn_entries_leave_the_cache(tmp_path):
    whole = zlib.compress(os.urandom(1000))
    for name, content in {"jit_a-cache": whole, "jit_b-cache": whole[:-1], "jit_c-cache": b"", "mine": b""}.items():
        (tmp_path / name).write_bytes(content)
    drop_torn_entries(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["jbandit-checked.json", "jit_a-cache", "mine"]
    (tmp_path / "jit_a-cache").write_bytes(whole[:500])
    drop_torn_entries(tmp_path)
    assert not (tmp_path / "jit_a-cache").exists()


def test_jax_writes_a_torn_entry_again(tmp_path):
    script = """
        import jax
        from jbandit.execution.cache import use_compilation_cache
        use_compilation_cache()
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.jit(lambda x: x + 1)(1)
    """
    assert python(script, JAX_COMPILATION_CACHE_DIR=str(tmp_path)).returncode == 0
    (entry,) = tmp_path.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    assert python(script, JAX_COMPILATION_CACHE_DIR=str(tmp_path)).stderr == ""
    assert entry.stat().st_size > 100


@pytest.mark.parametrize(
    ("settings", "address", "message"),
    [
        ({}, "tls", "lack distributed.comm.tls.ca-file, distributed.comm.tls.client.cert, .*client.key"),
        ({"tls.ca-file": "ca.pem"}, "tls", r"lack distributed.comm.tls.client.cert.*TLS__CLIENT__CERT"),
        ({"tls.ca-file": "ca.pem", "tls.client.cert": "me.pem"}, "tls", "cannot use .*ca-file = ca.pem"),
        ({"require-encryption": True}, "tcp", "require-encryption is on"),
    ],
)
def test_tls_without_certificates_names_the_settings(settings, address, message, monkeypatch):
    import distributed

    monkeypatch.setattr(distributed, "Client", lambda *_, **__: pytest.fail("It must not try to connect."))
    with (
        dask.config.set({f"distributed.comm.{key}": value for key, value in settings.items()}),
        pytest.raises(InputError, match=message),
        connect(scheduler=f"{address}://127.0.0.1:8786"),
    ):
        pass
