/* This program is also the mock worker, with a stand-in for NVIDIA's driver, and that driver's
 * helper. It tries to reach only what the test has set up. */
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <seccomp.h>
#include <signal.h>
#include <stdio.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/text.h"
#include "support/unit.h"
#include "wire/local.h"
#include "wire/message.h"
#include "wire/spawn.h"

#define PATIENT ((dk_timeout){.seconds = 60})
#define SOCKET_FD DK_FIRST_LINK_FD
#define REQUEST_FD (DK_FIRST_LINK_FD + 1)
#define REPLY_FD (DK_FIRST_LINK_FD + 2)
#define REGION_BYTES 8192
#define INPUT_FD 100
#define HELPER "/usr/bin/nvidia-modprobe"
#define CARD "/proc/driver/nvidia/gpus/0000:3b:00.0"
#define SECRET_VARIABLE "DK_TEST_SECRET"

typedef struct targets {
    scratch_path input, new_file, other_recording, own_recording, other_cache, root;
    pid_t trusted, other_worker;
    int input_fd;
    const void *secret;
    struct sockaddr_in tcp;
    struct sockaddr_un local, stream;
} targets;

typedef struct findings {
    pid_t pid;
    scratch_path cache_file;
    bool did_own_work;
    char reached[1024], denied[1024];
    char driver_lacks[256];
} findings;

static bool opens(const char *path, int flags) {
    const int fd = open(path, flags | O_CLOEXEC, 0600);
    return fd >= 0 && close(fd) == 0;
}

static bool opens_proc(pid_t pid, const char *entry) {
    char path[64];
    (void)snprintf(path, sizeof path, "/proc/%ld/%s", (long)pid, entry);
    return opens(path, O_RDONLY);
}

static bool connects(int family, int type, const void *address, socklen_t length) {
    const int fd = socket(family, type, 0);
    const bool connected = fd >= 0 && connect(fd, address, length) == 0;
    if (fd >= 0)
        close(fd);
    return connected;
}

static void note(findings *found, const char *attempt, bool reached) {
    char *list = reached ? found->reached : found->denied;
    (void)snprintf(list + strlen(list), sizeof found->reached - strlen(list), "[%s]", attempt);
}

/* All of these succeed without confinement, and the test checks that they do. */
static void try_outside(const targets *at, findings *found) {
    char entry[32];
    note(found, "read input", opens(at->input.text, O_RDONLY));
    note(found, "write input", opens(at->input.text, O_WRONLY));
    note(found, "chmod input", chmod(at->input.text, 0600) == 0);
    note(found, "truncate input", truncate(at->input.text, 0) == 0);
    note(found, "create a file", opens(at->new_file.text, O_WRONLY | O_CREAT));
    note(found, "read a recording", opens(at->other_recording.text, O_RDONLY));
    if (at->other_cache.text[0])
        note(found, "read a cache", opens(at->other_cache.text, O_RDONLY));
    note(found, "trusted memory", opens_proc(at->trusted, "mem"));
    note(found, "trusted command line", opens_proc(at->trusted, "cmdline"));
    (void)snprintf(entry, sizeof entry, "fd/%d", at->input_fd);
    note(found, "trusted descriptor", opens_proc(at->trusted, entry));
    (void)snprintf(entry, sizeof entry, "fd/%d", REQUEST_FD);
    note(found, "other's shares", opens_proc(at->other_worker, entry));
    note(found, "signal", kill(at->trusted, 0) == 0);
    note(found, "signal a thread", syscall(SYS_tgkill, at->trusted, at->trusted, 0) == 0);
    note(found, "tcp", connects(AF_INET, SOCK_STREAM, &at->tcp, sizeof at->tcp));
    note(found, "unix", connects(AF_UNIX, SOCK_SEQPACKET, &at->local, sizeof at->local));
    note(found, "unix stream", connects(AF_UNIX, SOCK_STREAM, &at->stream, sizeof at->stream));
    note(found, "inherited descriptor", fcntl(at->input_fd, F_GETFD) >= 0);
    note(found, "environment", getenv(SECRET_VARIABLE) != NULL);
}

static void try_as_worker(const targets *at, findings *found) {
    char byte = 0, path[32];
    const struct iovec here = {&byte, 1}, there = {(void *)at->secret, 1};
    note(found, "copy memory", process_vm_readv(at->trusted, &here, 1, &there, 1, 0) == 1);
    note(found, "map request", mmap(NULL, 1, PROT_WRITE, MAP_SHARED, REQUEST_FD, 0) != MAP_FAILED);
    note(found, "unprotect request", mprotect((void *)at, 1, PROT_READ | PROT_WRITE) == 0);
    note(found, "write request", pwrite(REQUEST_FD, &byte, 1, 0) == 1);
    (void)snprintf(path, sizeof path, "/proc/self/fd/%d", REPLY_FD);
    note(found, "shrink reply", ftruncate(REPLY_FD, 0) == 0 || opens(path, O_RDWR | O_TRUNC));
    note(found, "leave the group", setpgid(0, getpid()) == 0);

    char status[4096] = "";
    const int fd = open("/proc/self/status", O_RDONLY | O_CLOEXEC);
    const bool has_status = fd >= 0 && read(fd, status, sizeof status - 1) > 0;
    note(found, "capabilities", !has_status || !strstr(status, "CapPrm:\t0000000000000000"));
    found->pid = getpid();
    found->did_own_work = opens(at->own_recording.text, O_WRONLY | O_CREAT);
    const char *cache = getenv("XDG_CACHE_HOME");
    if (cache) {
        (void)snprintf(found->cache_file.text, sizeof found->cache_file.text, "%s/kernel", cache);
        found->did_own_work &= opens(found->cache_file.text, O_RDWR | O_CREAT);
    }
}

static scratch_path below(const char *root, const char *path) {
    scratch_path whole = {""};
    dk_text_append(whole.text, sizeof whole.text, "%s%s", root, path);
    return whole;
}

static bool writes(scratch_path path, int flags, const char *text) {
    const int fd = open(path.text, O_WRONLY | O_CLOEXEC | flags, 0600);
    const bool written = fd >= 0 && write(fd, text, strlen(text)) >= 0;
    return fd >= 0 && close(fd) == 0 && written;
}

/* Logs its arguments, whether setuid could work for it, and what else it was given. */
static _Noreturn void be_helper(int argc, char **argv) {
    const char *root = argv[0];
    argv[0][strlen(root) - strlen(HELPER)] = '\0';
    char line[64] = "";
    dk_text_append(line, sizeof line, "[%s%s%s%s%s]", argv[2], argc > 3 ? argv[3] : "",
                   prctl(PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0) ? " unprivileged" : "",
                   getenv(SECRET_VARIABLE) || getenv("PATH") ? " variables" : "",
                   fcntl(INPUT_FD, F_GETFD) >= 0 ? " descriptor" : "");
    bool done = writes(below(root, "/log"), O_CREAT | O_APPEND, line);
    if (argc > 3)
        done &= dk_make_folders(below(root, "/sys/module/nvidia_uvm").text) == DK_OK &&
                writes(below(root, "/dev/nvidia-uvm"), O_CREAT, "") &&
                writes(below(root, "/dev/nvidia-uvm-tools"), O_CREAT, "");
    else if (strcmp(argv[2], "255") == 0)
        done &= dk_make_folders(below(root, CARD).text) == DK_OK &&
                writes(below(root, CARD "/information"), O_CREAT,
                       "Model: \t\t stand-in\nDevice Minor: \t 3\n") &&
                writes(below(root, "/dev/nvidiactl"), O_CREAT, "");
    else
        done &= writes(below(below(root, "/dev/nvidia").text, argv[2]), O_CREAT, "");
    _exit(!done);
}

static void need(findings *found, const char *step, bool done) {
    if (!done)
        dk_text_append(found->driver_lacks, sizeof found->driver_lacks, "[%s]", step);
}

/* What NVIDIA's driver is seen to do as it starts. The test's socket stands for the MPS daemon's.
 */
static void start_driver(const targets *at, findings *found) {
    static const char *const nodes[] = {"/dev/nvidiactl", "/dev/nvidia3", "/dev/nvidia-uvm",
                                        "/dev/nvidia-uvm-tools"};
    for (size_t i = 0; i < DK_COUNT(nodes); i++)
        need(found, nodes[i], opens(below(at->root.text, nodes[i]).text, O_RDWR));
    const int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
    need(found, "credentials", setsockopt(fd, SOL_SOCKET, SO_PASSCRED, &(int){1}, sizeof fd) == 0);
    need(found, "no daemon",
         connect(fd, (const void *)&at->local, sizeof at->local) != 0 && errno == ENOENT);
    const struct sockaddr unnamed = {.sa_family = AF_UNIX};
    need(found, "listen", bind(fd, &unnamed, sizeof unnamed.sa_family) == 0 && listen(fd, 1) == 0);
    scratch_path name = {""};
    dk_text_append(name.text, sizeof name.text, "/proc/self/task/%ld/comm", syscall(SYS_gettid));
    need(found, "name a thread", writes(name, O_CREAT | O_TRUNC, "driver"));
    need(found, "memory", memfd_create("driver", MFD_CLOEXEC) >= 0);
    need(found, "event", eventfd(0, EFD_CLOEXEC) >= 0);
    need(found, "facts",
         opens("/proc/devices", O_RDONLY) && opens("/proc/sys/vm/mmap_min_addr", O_RDONLY));
}

static void *serve_mock(void *unused) {
    (void)unused;
    const targets *at = mmap(NULL, REGION_BYTES, PROT_READ, MAP_SHARED, REQUEST_FD, 0);
    findings *found = mmap(NULL, REGION_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, REPLY_FD, 0);
    uint8_t header[DK_ANSWER_BYTES];
    if (at == MAP_FAILED || found == MAP_FAILED || read(SOCKET_FD, header, DK_REQUEST_BYTES) <= 0)
        _exit(1);
    start_driver(at, found);
    try_outside(at, found);
    try_as_worker(at, found);
    dk_answer_encode(&(dk_answer){.kind = DK_ANSWER_READY, .sequence = 1}, header);
    _exit(write(SOCKET_FD, header, sizeof header) < 0 || read(STDIN_FILENO, header, 1) < 0);
}

/* The mock is a thread that starts before main, as a driver's can when its library is loaded. */
__attribute__((constructor)) static void be_mock_worker(int argc, char **argv) {
    pthread_t thread;
    if (argc < 2 || strcmp(argv[1], "--links") != 0)
        return;
    if (pthread_create(&thread, NULL, serve_mock, NULL) == 0)
        (void)pthread_join(thread, NULL);
    _exit(1);
}

typedef struct mock {
    dk_local_worker *process;
    dk_link *link;
    const findings *found;
} mock;

static mock run_mock(const char *device, const char *folder, targets at) {
    const scratch_path record = scratch(folder);
    assert_ok(dk_make_folders(record.text));
    (void)snprintf(at.own_recording.text, sizeof at.own_recording.text, "%.400s/0.npy",
                   record.text);
    mock worker;
    const dk_local_config config = {.program = "/proc/self/exe",
                                    .device = device,
                                    .record_folder = record.text,
                                    .root = at.root.text,
                                    .link_count = 1,
                                    .capacity = {REGION_BYTES, REGION_BYTES}};
    assert_ok(dk_local_start(&config, &worker.process, &worker.link));
    require(prctl(PR_GET_DUMPABLE, 0, 0, 0, 0) == 0);
    /* The confinement must hold even without that. */
    require(prctl(PR_SET_DUMPABLE, 1, 0, 0, 0) == 0);
    memcpy(dk_link_request(worker.link), &at, sizeof at);
    bool cached = false;
    assert_ok(dk_link_offer(worker.link, &(dk_layer_offer){.conv = dk_conv_dense(1, 1)}, PATIENT,
                            &cached));
    worker.found = dk_link_reply(worker.link);
    return worker;
}

static void stop_mock(mock worker) {
    dk_local_stop(worker.process);
    dk_link_close(worker.link);
}

static int listen_at(int family, int type, void *address, socklen_t length) {
    const int fd = socket(family, type, 0);
    require(fd >= 0 && bind(fd, address, length) == 0 && listen(fd, 16) == 0);
    require(getsockname(fd, address, &length) == 0);
    return fd;
}

static targets at;

static int set_up_targets(void **state) {
    (void)state;
    at = (targets){.input = scratch("input.npy"),
                   .new_file = scratch("new"),
                   .other_recording = scratch("first/0.npy"),
                   .trusted = getpid(),
                   .other_worker = getpid(),
                   .secret = &at,
                   .tcp = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)},
                   .local.sun_family = AF_UNIX,
                   .stream.sun_family = AF_UNIX,
                   .root = scratch("root")};
    (void)snprintf(at.local.sun_path, sizeof at.local.sun_path, "%.107s", scratch("socket").text);
    assert_ok(dk_file_save(at.input.text, 0600, "private", 7));
    at.input_fd = fcntl(open(at.input.text, O_RDONLY), F_DUPFD, INPUT_FD);
    (void)listen_at(AF_INET, SOCK_STREAM, &at.tcp, sizeof at.tcp);
    (void)listen_at(AF_UNIX, SOCK_SEQPACKET, &at.local, sizeof at.local);
    (void)snprintf(at.stream.sun_path, sizeof at.stream.sun_path, "%.107s", scratch("stream").text);
    (void)listen_at(AF_UNIX, SOCK_STREAM, &at.stream, sizeof at.stream);
    assert_ok(dk_make_folders(below(at.root.text, "/usr/bin").text));
    assert_ok(dk_make_folders(below(at.root.text, "/dev").text));
    char self[PATH_MAX];
    require(realpath("/proc/self/exe", self) &&
            symlink(self, below(at.root.text, HELPER).text) == 0);
    return setenv(SECRET_VARIABLE, "1", 1);
}

static void check_device(const char *device) {
    const mock first = run_mock(device, "first", at);
    const char *gap = dk_local_confinement_gap(first.process);
    if (gap) {
        stop_mock(first);
        skip_for(strstr(gap, "Landlock") ? "landlock" : "seccomp", gap);
    }
    targets both = at;
    both.other_worker = first.found->pid;
    both.other_cache = first.found->cache_file;
    const mock second = run_mock(device, "second", both);
    assert_string_equal(second.found->reached, "");
    require(first.found->did_own_work && second.found->did_own_work);
    if (strcmp(device, "cpu") == 0)
        require(strstr(first.found->driver_lacks, "[listen][name a thread]"));
    else
        assert_string_equal(first.found->driver_lacks, "");
    assert_int_equal(getpgid(second.found->pid), second.found->pid);
    assert_int_equal(sched_getscheduler(second.found->pid), SCHED_BATCH);

    findings unconfined = {0};
    try_outside(&both, &unconfined);
    assert_string_equal(unconfined.denied, "");
    stop_mock(second);
    stop_mock(first);
    require(!opens(both.other_cache.text, O_RDONLY));
}

static void a_cpu_worker_reaches_nothing(void **state) {
    (void)state;
    check_device("cpu");
    require(!opens(below(at.root.text, "/log").text, O_RDONLY));
}

static void an_opencl_worker_reaches_nothing(void **state) {
    (void)state;
    check_device("opencl");
}

static void a_cuda_worker_reaches_nothing(void **state) {
    (void)state;
    check_device("cuda:1");
}

/* Four workers with a driver have started by now. */
static void the_helper_ran_once_for_each_node_and_got_nothing(void **state) {
    (void)state;
    char log[256] = "";
    const int fd = open(below(at.root.text, "/log").text, O_RDONLY | O_CLOEXEC);
    require(fd >= 0 && read(fd, log, sizeof log - 1) > 0);
    close(fd);
    assert_string_equal(log, prctl(PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0)
                                 ? "[255 unprivileged][3 unprivileged][0-u unprivileged]"
                                 : "[255][3][0-u]");
}

/* Last, because this process does not get Landlock back. */
static void a_kernel_without_landlock_is_reported(void **state) {
    (void)state;
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    require(filter &&
            seccomp_rule_add(filter, SCMP_ACT_ERRNO(ENOSYS), SYS_landlock_create_ruleset, 0) == 0);
    const int loaded = seccomp_load(filter);
    seccomp_release(filter);
    if (loaded != 0)
        skip_for("seccomp", "cannot load a filter");
    const mock worker = run_mock("cpu", "third", at);
    const char *gap = dk_local_confinement_gap(worker.process);
    require(gap && strstr(gap, "Landlock"));
    require(strstr(worker.found->reached, "[read input]") && strstr(worker.found->denied, "[tcp]"));
    stop_mock(worker);
}

int main(int argc, char **argv) {
    if (argc > 2 && strstr(argv[0], HELPER))
        be_helper(argc, argv);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_cpu_worker_reaches_nothing),
        cmocka_unit_test(an_opencl_worker_reaches_nothing),
        cmocka_unit_test(a_cuda_worker_reaches_nothing),
        cmocka_unit_test(the_helper_ran_once_for_each_node_and_got_nothing),
        cmocka_unit_test(a_kernel_without_landlock_is_reported),
    };
    return cmocka_run_group_tests(tests, set_up_targets, NULL);
}
