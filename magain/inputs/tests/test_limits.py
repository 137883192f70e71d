import numpy as np
import pytest
from astropy.table import Table

from magain import InputError, MCSDeconvolver
from magain.inputs import limits
from magain.machine.memory import available_memory
from magain.tests.scenes import PSF, as_frame, draw


def test_too_many_pixels():
    with pytest.raises(InputError, match=r"50000 x 40000 pixels .* limit .* `region`"):
        MCSDeconvolver(PSF)(np.broadcast_to(1.0, (40_000, 50_000)))


def test_too_many_sources():
    column = np.broadcast_to(1.0, limits.MAX_SOURCES + 1)
    with pytest.raises(InputError, match="10,000,001 sources"):
        MCSDeconvolver(PSF)(as_frame(draw()), sources=Table({"x": column, "y": column}, copy=False))


def test_a_frame_too_large_for_the_memory(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 8e9)
    with pytest.raises(InputError, match=r"but 8 GB is available.*`region`.*`oversampling`"):
        MCSDeconvolver(PSF)(np.broadcast_to(1.0, (10_000, 10_000)))
    limits.check_size((2048, 2048), 2, 3, 50_000)


def test_sources_count_towards_the_memory(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 1e6)
    x, y = np.random.default_rng(0).uniform(0, 30, (2, 100))
    with pytest.raises(InputError, match="100 sources"):
        MCSDeconvolver(PSF)(as_frame(draw()), sources=Table({"x": x, "y": y}))


@pytest.mark.parametrize(
    ("group", "files", "expected"),
    [
        ("0::/", {"memory.max": "max"}, 3072),
        ("0::/queue/job", {"queue/memory.max": "900", "queue/job/memory.max": "max"}, 900),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": "800"}, 800),
    ],
)
def test_available_memory(tmp_path, group, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    files["proc/self/cgroup"] = group
    files["proc/meminfo"] = "MemTotal:  9 kB\nMemAvailable:  2 kB\nSwapFree:  1 kB"
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert available_memory(tmp_path) == expected


@pytest.mark.parametrize(
    ("address", "data", "left"), [(9000, "unlimited", 4904), (9000, 3000, 952)]
)
def test_the_limits_of_the_process(tmp_path, address, data, left):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/status").write_text("VmSize:\t  4 kB\nVmData:\t  2 kB\n")
    (tmp_path / "proc/self/limits").write_text(
        f"Max data size  {data}  unlimited  bytes\nMax address space  {address}  unlimited  bytes\n"
    )
    assert available_memory(tmp_path) == left


def test_a_system_that_tells_little_refuses_no_ordinary_job(tmp_path):
    assert available_memory(tmp_path) > 1e8
