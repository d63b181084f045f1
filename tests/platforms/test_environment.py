"""Code pages, child processes, held files and the cache."""

import os
import subprocess
import sys
from pathlib import Path

from hbvdsl.cache import Store
from hbvdsl.data.writing import atomic_write

SPEC = 'time 0 to 9\ncompartments Σ\ninit Σ = 1\nobserve "rows.csv" { Σ ~ Normal(1) }'
COMPILE = """
import os
from hbvdsl.compiler import runtime
import jax
from jaxlib import xla_client
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
assert jax.jit(lambda x: 2 * x)(21.0) == 42
has_flags = b"small_while_loop" in xla_client.CompileOptions().SerializeAsString()
print(any(hits), has_flags, os.environ.get("XLA_FLAGS"), jax.device_count())
"""


def python(*args, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    done = subprocess.run([sys.executable, *map(str, args)], env=inherited | environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.decode(), done.stderr


def test_redirected_output_is_utf8_and_guarded_in_any_code_page(write):
    write("id,time,value\n=1+1,1,-2", "rows.csv")
    out, _ = python("-m", "hbvdsl", "targets", write(SPEC), PYTHONIOENCODING="cp1252")
    assert out.splitlines()[1] == "1,'=1+1,Σ,-2.0,1.0"


def test_flags_reach_xla_but_no_child_and_a_damaged_cache_heals(tmp_path):
    def compiled(**environment):
        out, err = python("-c", COMPILE, HBVDSL_CACHE=str(tmp_path), JAX_PLATFORMS="cpu", **environment)
        assert b"Error" not in err
        return out.split()

    assert compiled() == ["False", "True", "None", "1"]
    for file in tmp_path.rglob("*.program"):
        file.write_bytes(file.read_bytes()[:-9])
    assert compiled()[0] == "False"
    assert compiled()[0] == "True"
    own = "--xla_force_host_platform_device_count=2"
    assert compiled(XLA_FLAGS=own)[1:] == ["True", own, "2"]


def test_the_cache_keeps_what_was_used_last(tmp_path):
    store = Store(tmp_path, limit=2500)
    (tmp_path / "notes.txt").write_text("Not the cache's")
    for age, key in enumerate("ab"):
        store.put(key, bytes(1000))
        os.utime(tmp_path / f"{key}.program", (age, age))
    assert store.get("a") == bytes(1000)
    store.put("c", bytes(1000))
    store.put("huge", bytes(9000))
    assert sorted(file.stem for file in tmp_path.iterdir()) == ["a", "c", "notes"]


def test_a_file_that_is_held_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    refusals, replace = [PermissionError()], Path.replace

    def held(draft, target):
        if refusals:
            raise refusals.pop()
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", held)
    atomic_write(tmp_path / "out.csv", b"new")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"new"]
