"""Uses the library through ctypes. Its arguments are the library and a mount of promises only."""

import json, os, signal, subprocess, sys, threading, time
from ctypes import *

lib, mount = CDLL(sys.argv[1]), sys.argv[2]
OK, EXISTS, GONE, IO, CANCELLED = 0, 5, 6, 7, 9
FAIL, OVERWRITE, RENAME = range(3)


def struct(**fields):
    return type("Struct", (Structure,), {"_fields_": list(fields.items())})


Request = struct(promise=c_char_p, node=c_char_p, path=c_char_p, offset=c_uint64, length=c_size_t)
Response = struct(buffer=c_void_p, room=c_size_t, written=c_size_t)
Read = CFUNCTYPE(c_uint32, POINTER(Request), POINTER(Response), c_void_p)
Ops = struct(size=c_uint32, read=Read)
Attr = struct(size=c_uint32, mode=c_uint32, bytes=c_uint64, modified=c_int64)
counts = "entries all_entries bytes all_bytes files all_files dirs all_dirs".split()
Progress = struct(size=c_uint32, **dict.fromkeys(counts, c_uint64), target=c_char_p)
Report = CFUNCTYPE(c_uint32, POINTER(Progress), c_void_p)
Options = struct(size=c_uint32, policy=c_uint32, report=Report, data=c_void_p)

content = bytes(range(251)) * 2000
entered, release, calls = threading.Event(), threading.Event(), []


@Read
def read(request, response, data):
    q, r = request[0], response[0]
    calls.append((q.promise, q.node, q.path, data))
    part = content[q.offset:][: min(q.length, 30000)]
    memmove(r.buffer, part, len(part))
    r.written = {b"claims": r.room + 1, b"ends": 0}.get(q.node, len(part))
    if q.node == b"overruns":
        memset(r.buffer, 0, r.room + 5000)
    elif q.node == b"hangs":
        entered.set()
        release.wait()
    elif q.node == b"leaves":
        lib.fp_provider_unregister(second)
    return IO if q.node == b"fails" else OK


def provide(*files):
    provider, builder, path = c_void_p(), c_void_p(), create_string_buffer(4096)
    assert lib.fp_provider_register(context, byref(Ops(sizeof(Ops), read)), c_void_p(42), byref(provider)) == OK
    assert lib.fp_promise_builder_new(context, provider, byref(builder)) == OK
    assert lib.fp_promise_add_dir(builder, b"d", byref(Attr(sizeof(Attr), 0o750)), b"dir") == OK
    for name in files:
        attr = Attr(sizeof(Attr), 0o640, len(content), 1_700_000_000_123_456_789)
        assert lib.fp_promise_add_file(builder, name.encode(), byref(attr), os.path.basename(name).encode()) == OK
    assert lib.fp_promise_commit(builder, path, c_size_t(len(path))) == OK
    lib.fp_promise_builder_free(builder)
    return provider, path.value.decode()


def cat(path):
    done = subprocess.run(["cat", path], capture_output=True)
    return done.stdout if done.returncode == 0 else None


def status():
    return json.loads(cat(mount + "/.status"))


def materialize(path, policy, report=lambda progress: OK):
    options = Options(sizeof(Options), policy, Report(lambda progress, _: report(progress[0])))
    return lib.fp_materialize(context, path.encode(), b"out", byref(options))


def until(holds):
    while not holds():
        time.sleep(0.005)


context = c_void_p()
os.environ["FABRICFS_MOUNT"] = mount  # after the library was loaded
assert lib.fp_context_open(None, byref(context)) == OK
first, root = provide("d/one", "d/two", "fails", "claims", "overruns", "ends", "hangs")
assert root == mount + "/promise-1" and os.listdir(mount) == ["promise-1"]
info = os.stat(root + "/d/one")
assert (info.st_mode, info.st_mtime_ns) == (0o100640, 1_700_000_000_123_456_789) and not calls
assert cat(root + "/d/one") == content and set(calls) == {(b"promise-1", b"one", b"d/one", 42)}

for name, cause in {"fails": "io error", "claims": "overran", "overruns": "overran", "ends": "no bytes"}.items():
    assert cat(f"{root}/{name}") is None and cause in status()["promises"]["lastError"], name
    assert cat(root + "/d/one") == content

os.kill(status()["process"]["childPid"], signal.SIGKILL)
assert cat(root + "/d/two") == content and os.listdir(mount) == ["promise-1"]

os.mkdir("out")
steps = []


def watch(p):
    assert threading.current_thread() is threading.main_thread()
    steps.append([getattr(p, name) for name in counts] + [p.target.decode()])
    if len(steps) == 1:
        until(lambda: status()["promises"]["jobs"])
        listed = subprocess.run(["fabricfs", "promise", "ls", "--mount", mount], capture_output=True, text=True).stdout
        steps.append(listed.split()[-11:])
    return OK


assert materialize(root + "/d", FAIL, lambda p: CANCELLED if p.entries == p.all_entries else OK) == CANCELLED and not os.listdir("out")
until(lambda: not status()["promises"]["jobs"])
assert materialize(root + "/d", FAIL, watch) == OK and cat("out/d/two") == content
assert steps[1] == [root + "/d", os.path.abspath("out/d"), str(os.getpid()), "0", "of", "3", "0", "B", "of", "980", "KiB"], steps[1]
assert steps[-1] == [3, 3, 2 * len(content), 2 * len(content), 2, 2, 1, 1, os.path.abspath("out/d")], steps[-1]
os.remove("out/d/one")
os.remove("out/d/two")
assert [materialize(root + "/d", policy) for policy in (FAIL, RENAME, OVERWRITE)] == [EXISTS, OK, OK]
assert materialize(root + "/d/one", FAIL) == OK and materialize(root + "/fails", FAIL) == IO
assert sorted(os.listdir("out")) == ["d", "d (1)", "one"] and cat("out/d (1)/one") == cat("out/d/one") == content

second, other = provide("plain", "leaves")
assert cat(root + "/hangs") is None and entered.is_set()
assert cat(other + "/plain") == content
cat(other + "/leaves")
until(lambda: status()["promises"]["providers"] == 1)
assert materialize(other + "/plain", FAIL) == GONE

leaving = threading.Thread(target=lib.fp_provider_unregister, args=[first])
leaving.start()
until(lambda: status()["promises"]["providers"] == 0)
assert leaving.is_alive(), "it waits for the callback"
release.set()
leaving.join()
calls.clear()
assert cat(root + "/fails") is None and not calls
