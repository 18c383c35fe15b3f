/* The system calls left to a local worker; all others fail. Landlock judges the paths.
 * Left out are those that reach another process, a network or a file's metadata. */
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <seccomp.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/memory.h"
#include "wire/confine.h"

#define SOCKET_TYPE_MASK 0xF

static const char common_calls[] =
    "read write readv writev pread64 pwrite64 lseek close close_range dup dup2 dup3 pipe pipe2 "
    "open openat stat lstat fstat newfstatat statx access faccessat faccessat2 readlink readlinkat "
    "getdents64 getcwd rename renameat renameat2 unlink unlinkat "
    "poll ppoll select pselect6 recvfrom recvmsg sendto sendmsg shutdown "
    "brk mmap munmap mremap mprotect madvise mincore membarrier get_mempolicy set_mempolicy mbind "
    "futex set_robust_list set_tid_address rseq arch_prctl prctl restart_syscall "
    "rt_sigaction rt_sigprocmask rt_sigreturn sigaltstack pause "
    "sched_yield sched_getaffinity sched_getparam sched_getscheduler sched_get_priority_max "
    "sched_get_priority_min getcpu getrlimit getrusage sysinfo times uname getrandom "
    "clock_gettime clock_getres clock_nanosleep nanosleep gettimeofday time "
    "getpid getppid gettid getuid geteuid getgid getegid execve execveat exit exit_group";

static const char parent_calls[] = "fork vfork wait4 waitid chdir fchdir umask getpgrp";

static const char driver_calls[] =
    "ioctl mkdir mkdirat rmdir link linkat "
    "ftruncate fallocate fsync fdatasync fadvise64 flock statfs fstatfs memfd_create msync "
    "mlock munlock eventfd2 epoll_create1 epoll_ctl epoll_wait epoll_pwait timerfd_create "
    "timerfd_settime sched_setaffinity getpriority capget";

/* NVIDIA's driver, under CUDA and OpenCL alike, does not start without a listening socket. With no
 * connect or accept, it leads nowhere. */
static const char socket_calls[] = "bind listen setsockopt getsockopt getsockname";

static bool allow_named(scmp_filter_ctx filter, const char *names) {
    while (*names) {
        char name[32];
        const size_t length = strcspn(names, " ");
        (void)snprintf(name, sizeof name, "%.*s", (int)length, names);
        names += length + (names[length] == ' ');
        /* Each architecture lacks some. */
        const int call = seccomp_syscall_resolve_name(name);
        if (call >= 0 && seccomp_rule_add(filter, SCMP_ACT_ALLOW, call, 0) != 0)
            return false;
    }
    return true;
}

static bool allow_if(scmp_filter_ctx filter, int call, struct scmp_arg_cmp condition) {
    return seccomp_rule_add_array(filter, SCMP_ACT_ALLOW, call, 1, &condition) == 0;
}

static bool allow_common(scmp_filter_ctx filter) {
    static const int commands[] = {F_DUPFD, F_DUPFD_CLOEXEC, F_GETFD, F_SETFD, F_GETFL, F_SETFL};
    for (size_t i = 0; i < DK_COUNT(commands); i++)
        if (!allow_if(filter, SCMP_SYS(fcntl), SCMP_A1(SCMP_CMP_EQ, commands[i], 0)))
            return false;
    /* A filter cannot see clone3's flags; ENOSYS makes the C library fall back on clone. */
    return allow_named(filter, common_calls) &&
           allow_if(filter, SCMP_SYS(prlimit64), SCMP_A0(SCMP_CMP_EQ, 0, 0)) &&
           seccomp_rule_add(filter, SCMP_ACT_ERRNO(ENOSYS), SCMP_SYS(clone3), 0) == 0;
}

/* Scripts run programs, and OpenCL compilers a linker, but not in new namespaces. */
static bool allow_children(scmp_filter_ctx filter, bool starts_programs) {
    if (!starts_programs)
        return allow_if(filter, SCMP_SYS(clone),
                        SCMP_A0(SCMP_CMP_MASKED_EQ, CLONE_THREAD, CLONE_THREAD));
    return allow_named(filter, parent_calls) &&
           allow_if(filter, SCMP_SYS(clone), SCMP_A0(SCMP_CMP_MASKED_EQ, CLONE_NEWUSER, 0));
}

/* Not a datagram socket, which can send without connecting. */
static bool allow_socket(scmp_filter_ctx filter, int type) {
    return seccomp_rule_add(filter, SCMP_ACT_ALLOW, SCMP_SYS(socket), 2,
                            SCMP_A0(SCMP_CMP_EQ, AF_UNIX, 0),
                            SCMP_A1(SCMP_CMP_MASKED_EQ, SOCKET_TYPE_MASK, type)) == 0;
}

/* NVIDIA's driver looks for its MPS daemon, and goes on alone if there is no such socket. */
static bool allow_driver(scmp_filter_ctx filter) {
    return allow_named(filter, driver_calls) && allow_named(filter, socket_calls) &&
           allow_if(filter, SCMP_SYS(fcntl), SCMP_A1(SCMP_CMP_EQ, F_SETLK, 0)) &&
           allow_if(filter, SCMP_SYS(fcntl), SCMP_A1(SCMP_CMP_EQ, F_SETLKW, 0)) &&
           allow_if(filter, SCMP_SYS(fcntl), SCMP_A1(SCMP_CMP_EQ, F_ADD_SEALS, 0)) &&
           allow_socket(filter, SOCK_SEQPACKET) && allow_socket(filter, SOCK_STREAM) &&
           seccomp_rule_add(filter, SCMP_ACT_ERRNO(ENOENT), SCMP_SYS(connect), 0) == 0;
}

/* libseccomp allocates as it loads a filter, which a vfork child must not do. */
static bool export_program(scmp_filter_ctx filter, struct sock_fprog *program) {
    const int fd = memfd_create("filter", MFD_CLOEXEC);
    if (fd < 0)
        return false;
    const off_t bytes = seccomp_export_bpf(filter, fd) == 0 ? lseek(fd, 0, SEEK_END) : 0;
    program->filter = bytes > 0 ? malloc((size_t)bytes) : NULL;
    program->len = (unsigned short)((size_t)bytes / sizeof *program->filter);
    const bool good = program->filter && pread(fd, program->filter, (size_t)bytes, 0) == bytes;
    close(fd);
    return good;
}

dk_status dk_call_filter_prepare(const dk_file_rules *rules, struct sock_fprog *program) {
    *program = (struct sock_fprog){0};
    if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, NULL, 0, 0) != 0 && errno != EFAULT)
        return DK_OK;
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ERRNO(EPERM));
    const bool good = filter && allow_common(filter) &&
                      allow_children(filter, rules->starts_programs) &&
                      (!rules->driver || allow_driver(filter)) &&
                      (!rules->scopes_signals || allow_named(filter, "tgkill")) &&
                      export_program(filter, program);
    seccomp_release(filter);
    return good ? DK_OK : dk_fail_errno(DK_ERR_SYSTEM, "cannot prepare a worker's seccomp filter");
}
