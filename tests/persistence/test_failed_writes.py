"""A write that fails says so, and loses nothing."""

import copy
import errno
import gzip
import io
import json
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import docx
import pytest

from qinact import QuantInactResults

# The limit on a file's size holds for a whole process, so this runs in its own.
ON_A_FULL_DISK = """
import json, resource
from qinact import datasets, time_lost

df = datasets.load_rotterdam()
table = time_lost("Surv(years, death) ~ 1", df, t0=10, n_perturb=0)
table.to_docx("table.docx")
table.save("table.pickle")
old = {name: open(name, "rb").read() for name in ("table.docx", "table.pickle")}
resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
writers = {
    "table.docx": lambda to: table.to_docx(to),
    "table.pickle": lambda to: table.save(to, remove_data=True),
}
errors = {}
for name, write in writers.items():
    targets = {
        "path": name,
        "unbuffered": open("raw", "wb", buffering=0),
        "buffered": open("buffered", "wb", buffering=1 << 20),
    }
    for kind, target in targets.items():
        try:
            write(target)
        except OSError as error:
            errors[f"{name} {kind}"] = error.errno, error.filename
print(json.dumps({
    "errors": errors,
    "files kept": all(open(name, "rb").read() == old[name] for name in old),
    "subjects": table.estimates[0].follow_up[0].shape[1],
}))
"""


@pytest.fixture(params=["save", "summary", "table"])
def write(request, res):
    return {
        "save": res.save,
        "summary": res.summary().to_docx,
        "table": res.summary().tables[1].to_docx,
    }[request.param]


class Trickle(io.RawIOBase):
    """Takes 1,000 bytes at a time and, once it is full, returns ``when_full``."""

    def __init__(self, room=10**9, when_full=None):
        self.taken, self.room, self.when_full = bytearray(), room, when_full

    def write(self, content):
        if len(self.taken) >= self.room:
            return self.when_full
        self.taken += content[:1000]
        return len(content[:1000])


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on a file's size")
@pytest.mark.slow
def test_a_full_disk_is_an_error_that_spares_the_old_file_and_the_data(df, tmp_path):
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    output = subprocess.check_output(
        [sys.executable, "-B", "-c", ON_A_FULL_DISK],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
    )
    names = ["table.docx", "table.pickle"]
    errors = {
        f"{name} {kind}": [errno.EFBIG, name if kind == "path" else None]
        for name in names
        for kind in ("path", "unbuffered", "buffered")
    }
    expected = {"errors": errors, "files kept": True, "subjects": len(df)}
    assert json.loads(output) == expected
    assert sorted(os.listdir(tmp_path)) == ["buffered", "raw", *names]


def test_short_writes_add_up_to_the_whole_file(res):
    res.save(saved := Trickle())
    assert pickle.loads(saved.taken).params.equals(res.params)
    res.summary().to_docx(written := Trickle())
    assert len(docx.Document(io.BytesIO(written.taken)).tables) == 2


@pytest.mark.parametrize("when_full", [0, None])
def test_a_stream_that_stops_taking_bytes_is_an_error(res, df, when_full):
    res = copy.copy(res)
    with pytest.raises(OSError, match="incomplete"):
        res.save(Trickle(2000, when_full), remove_data=True)
    assert len(res.ipcw) == len(df)


def test_an_open_file_that_fails_only_at_the_disk_keeps_the_data(
    res, df, tmp_path, monkeypatch
):
    def over_quota(_):
        raise OSError("Disk quota exceeded")

    res = copy.copy(res)
    monkeypatch.setattr(os, "fsync", over_quota)
    with open(tmp_path / "fit", "wb") as file, pytest.raises(OSError, match="quota"):
        res.save(file, remove_data=True)
    assert len(res.ipcw) == len(df)


def test_any_object_that_can_write_will_do(res, tmp_path):
    class Collector(list):
        write = list.append

    res.save(parts := Collector())
    with gzip.open(tmp_path / "fit.gz", "wb") as file:
        res.save(file)
    unzipped = gzip.decompress((tmp_path / "fit.gz").read_bytes())
    for raw in (b"".join(parts), unzipped):
        assert pickle.loads(raw).params.equals(res.params)


def test_what_cannot_take_bytes_is_refused_with_the_fix(write, tmp_path):
    with pytest.raises(TypeError, match="a path or an open binary file"):
        write(None)
    with open(tmp_path / "out", "w") as file, pytest.raises(TypeError, match="out.*'wb'"):
        write(file)


def test_every_writer_keeps_permissions_and_links(write, tmp_path):
    (path := tmp_path / "out").touch(0o600)
    (link := tmp_path / "link").symlink_to(path)
    write(link)
    assert link.is_symlink() and path.stat().st_size > 0
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_folder_that_takes_no_new_file_is_named_as_the_cause(
    write, tmp_path, monkeypatch
):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, "open", refuse)
    with pytest.raises(PermissionError, match="its folder") as caught:
        write(tmp_path / "out")
    assert caught.value.filename == str(tmp_path / "out")


def test_a_file_that_is_cut_short_or_foreign_is_named(res, tmp_path):
    whole, path = pickle.dumps(res, protocol=5), tmp_path / "fit.pickle"
    cuts = [*range(40), *range(40, len(whole), len(whole) // 40), len(whole) - 1]
    errors = EOFError, pickle.UnpicklingError
    message = f"{re.escape(repr(str(path)))} is cut short"
    for content in [*(whole[:cut] for cut in cuts), b"years,death\n1,0\n"]:
        path.write_bytes(content)
        with pytest.raises(errors, match=message):
            QuantInactResults.load(path)
        with path.open("rb") as file, pytest.raises(errors, match=message):
            QuantInactResults.load(file)
    with pytest.raises(EOFError, match="The file is cut short"):
        QuantInactResults.load(io.BytesIO())
