import pytest

from lno_lightning.support.errors import InputError
from lno_lightning.support.memory import available_memory, require_memory


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"memory.max": "max"}, 8192),
        ({"job/memory.max": 5000, "job/memory.current": 3000, "job/memory.stat": "file 500"}, 2500),
        ({"memory/memory.limit_in_bytes": 4000, "memory/memory.usage_in_bytes": 1000}, 3000),
    ],
)
def test_the_tightest_limit_counts(tmp_path, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    files |= {"proc/meminfo": "MemAvailable:  8 kB", "proc/self/cgroup": "0::/job/step"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert available_memory(tmp_path) == expected


def test_refusal_gives_the_estimate_and_the_advice():
    require_memory(1000, "The fit", "Lower the width.")
    with pytest.raises(InputError, match=r"The fit needs about 500 TB .* Lower the width\."):
        require_memory(5e14, "The fit", "Lower the width.")


def test_a_ulimit_counts(tmp_path):
    (own := tmp_path / "proc/self").mkdir(parents=True)
    (own / "limits").write_text("Max data size  unlimited\nMax address space  9000  9000  bytes\n")
    (own / "status").write_text("VmSize:  4 kB\n")
    assert available_memory(tmp_path) == 9000 - 4096
