"""Runs a program without the system calls that Gramine 1.9 lacks: like_gramine.py PROGRAM ARG...

Gramine maps a file shared only in an untrusted_shm mount, which a --link-dir ARG stands for.
"""

import ctypes
import errno
import mmap
import os
import socket
import sys

# Of those that Gramine lacks or only pretends to have, the ones that a program might well use.
MISSING = """
    memfd_create memfd_secret prctl seccomp landlock_create_ruleset capget capset
    fork vfork clone3 execveat unshare pidfd_open pidfd_send_signal close_range
    timerfd_create timer_create signalfd signalfd4 inotify_init inotify_init1 epoll_pwait2
    link linkat symlink symlinkat renameat2 openat2 faccessat2 statx utimensat fallocate flock
    sync syncfs sync_file_range readahead preadv pwritev preadv2 pwritev2 splice copy_file_range
    mremap membarrier rseq get_mempolicy set_mempolicy shmget semget io_setup io_uring_setup
    getrusage times getresuid getresgid sched_getattr sched_setattr futex_waitv
""".split()
NUMBERS = {"futex_waitv": 449}  # newer than libseccomp 2.5.3, and the same on every architecture
ALLOW, FAIL_WITH, MASKED_EQUAL = 0x7FFF0000, 0x50000, 7
CLONE_THREAD, WHOLE_INT = 0x10000, 0xFFFFFFFF
DENIED_MAPPING = mmap.MAP_SHARED | (mmap.MAP_ANONYMOUS if "--link-dir" in sys.argv else 0)

# A call, its error, and when: (argument, mask, value).
LIMITED = [
    ("clone", errno.ENOSYS, (0, CLONE_THREAD, 0)),
    ("openat", errno.EISDIR, (2, os.O_TMPFILE, os.O_TMPFILE)),
    ("mmap", errno.EACCES, (3, DENIED_MAPPING, DENIED_MAPPING)),
    ("socket", errno.EAFNOSUPPORT, (0, WHOLE_INT, socket.AF_NETLINK)),
    # With no Unix socket that reaches another program, SCM_RIGHTS is out too.
    ("socket", errno.EAFNOSUPPORT, (0, WHOLE_INT, socket.AF_UNIX)),
]


class Comparison(ctypes.Structure):
    _fields_ = (
        ("argument", ctypes.c_uint),
        ("operator", ctypes.c_int),
        ("mask", ctypes.c_uint64),
        ("value", ctypes.c_uint64),
    )


def main():
    library = ctypes.CDLL("libseccomp.so.2")
    library.seccomp_init.restype = ctypes.c_void_p
    rules = ctypes.c_void_p(library.seccomp_init(ALLOW))
    for name, error, when in [(name, errno.ENOSYS, None) for name in MISSING] + LIMITED:
        number = NUMBERS.get(name) or library.seccomp_syscall_resolve_name(name.encode())
        test = when and ctypes.byref(Comparison(when[0], MASKED_EQUAL, *when[1:]))
        added = library.seccomp_rule_add_array(rules, FAIL_WITH | error, number, bool(when), test)
        assert added == 0, name
    assert library.seccomp_load(rules) == 0
    # LeakSanitizer needs a child process.
    os.environ["ASAN_OPTIONS"] = "detect_leaks=0"
    os.execv(sys.argv[1], sys.argv[1:])


if __name__ == "__main__":
    main()
