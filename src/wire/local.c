#include "wire/local.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/memory.h"
#include "wire/link_setup.h"
#include "wire/spawn.h"

#define SEND_BUFFER_BYTES (4 << 20)

struct dk_local_worker {
    pid_t pid;
    int lifeline;
    int proc_folder; /* Landlock's grant of /proc/PID lasts only while that entry stays cached */
    const char *gap;
    char cache_folder[PATH_MAX];
};

/* The worker's ends of everything, in the order of its descriptors. */
typedef struct descriptors {
    int fds[DK_FIRST_LINK_FD + DK_FDS_PER_LINK * DK_MAX_LOCAL_LINKS];
    size_t count;
} descriptors;

static dk_status cannot_connect(void) {
    if (errno == ENOSYS)
        return dk_fail(DK_ERR_SYSTEM,
                       "local workers need shared memory that this system lacks, as Gramine does; "
                       "start each with 'darknight-worker --listen' and name it with --worker");
    return dk_fail_errno(DK_ERR_SYSTEM, "cannot make a link to a local worker");
}

static dk_status hand_over(descriptors *theirs, int fd) {
    if (fd < 0)
        return cannot_connect();
    theirs->fds[theirs->count++] = fd;
    return DK_OK;
}

/* Sealing the size keeps a worker from causing us SIGBUS. F_SEAL_FUTURE_WRITE leaves the mapping
 * made before it as the only way to write. */
static dk_status share_region(descriptors *theirs, size_t bytes, bool ours, dk_region *region) {
    const int fd = memfd_create(ours ? "darknight-request" : "darknight-reply",
                                MFD_CLOEXEC | MFD_ALLOW_SEALING);
    DK_TRY(hand_over(theirs, fd));
    if (ftruncate(fd, (off_t)DK_MAX(bytes, 1)) != 0)
        return cannot_connect();
    DK_TRY(dk_region_map(fd, bytes, ours, region));
    const int seals = F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL | (ours ? F_SEAL_FUTURE_WRITE : 0);
    return fcntl(fd, F_ADD_SEALS, seals) == 0 ? DK_OK : cannot_connect();
}

static dk_status make_link(descriptors *theirs, dk_link_capacity capacity, int log_fd,
                           dk_link_parts *parts, dk_link **link) {
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0)
        return cannot_connect();
    parts->channel.fd = ends[0];
    parts->shared = true;
    DK_TRY(hand_over(theirs, ends[1]));
    (void)setsockopt(ends[0], SOL_SOCKET, SO_SNDBUF, &(int){SEND_BUFFER_BYTES}, sizeof(int));
    parts->log_fd = fcntl(log_fd, F_DUPFD_CLOEXEC, 0);
    if (parts->log_fd < 0)
        return cannot_connect();
    DK_TRY(share_region(theirs, capacity.request_bytes, true, &parts->request));
    DK_TRY(share_region(theirs, capacity.reply_bytes, false, &parts->reply));
    return dk_link_new(parts, link);
}

static dk_status make_links(const dk_local_config *config, dk_local_worker *worker,
                            descriptors *theirs, dk_link **links) {
    int lifeline[2], log[2];
    if (pipe2(lifeline, O_CLOEXEC) != 0)
        return cannot_connect();
    worker->lifeline = lifeline[1];
    DK_TRY(hand_over(theirs, lifeline[0]));
    /* Our own stderr would let it read the terminal, or write anything there. */
    if (pipe2(log, O_CLOEXEC | O_NONBLOCK) != 0)
        return cannot_connect();
    dk_status status = hand_over(theirs, log[1]);
    if (status == DK_OK)
        status = hand_over(theirs, fcntl(log[1], F_DUPFD_CLOEXEC, 0));
    for (size_t i = 0; status == DK_OK && i < config->link_count; i++) {
        dk_link_parts parts = DK_NO_LINK_PARTS;
        status = make_link(theirs, config->capacity, log[0], &parts, &links[i]);
        if (status != DK_OK)
            dk_link_parts_close(&parts);
    }
    close(log[0]);
    return status;
}

static dk_status make_cache_folder(dk_local_worker *worker) {
    const char *parent = getenv("TMPDIR");
    char path[PATH_MAX];
    (void)snprintf(path, sizeof path, "%s/darknight-cache-XXXXXX",
                   parent && parent[0] == '/' ? parent : "/tmp");
    if (!mkdtemp(path))
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot create %s; set TMPDIR to a folder", path);
    memcpy(worker->cache_folder, path, sizeof path);
    return DK_OK;
}

static dk_status launch(const dk_local_config *config, dk_local_worker *worker,
                        const descriptors *theirs) {
    char program[PATH_MAX], record_folder[PATH_MAX], links[24], threads[24], proc[32];
    const char *device = config->device ? config->device : "cpu";
    dk_needs needs = {.program = config->program ? config->program : program,
                      .driver =
                          strncmp(device, "opencl", 6) == 0 || strncmp(device, "cuda", 4) == 0,
                      .root = config->root ? config->root : ""};
    if (!config->program)
        DK_TRY(dk_find_worker_program(program));
    if (config->record_folder &&
        !(needs.record_folder = realpath(config->record_folder, record_folder)))
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot record in %s", config->record_folder);
    if (needs.driver) {
        DK_TRY(make_cache_folder(worker));
        needs.cache_folder = worker->cache_folder;
    }

    (void)snprintf(links, sizeof links, "%zu", config->link_count);
    (void)snprintf(threads, sizeof threads, "%d", DK_MAX(config->threads, 1));
    const char *const options[][2] = {{"--links", links},         {"--device", device},
                                      {"--threads", threads},     {"--record", needs.record_folder},
                                      {"--drill", config->drill}, {"--cache", needs.cache_folder}};
    const char *arguments[2 * DK_COUNT(options) + 2] = {needs.program};
    for (size_t i = 0, count = 1; i < DK_COUNT(options); i++) {
        if (options[i][1]) {
            arguments[count++] = options[i][0];
            arguments[count++] = options[i][1];
        }
    }
    DK_TRY(dk_spawn(&(dk_launch){needs, arguments, theirs->fds, theirs->count}, &worker->pid,
                    &worker->gap));
    (void)snprintf(proc, sizeof proc, "/proc/%ld", (long)worker->pid);
    worker->proc_folder = open(proc, O_PATH | O_CLOEXEC);
    return DK_OK;
}

dk_status dk_local_start(const dk_local_config *config, dk_local_worker **worker, dk_link **links) {
    *worker = NULL;
    if (config->link_count == 0 || config->link_count > DK_MAX_LOCAL_LINKS)
        return dk_fail(DK_ERR_USAGE, "a local worker takes 1 to %d links, not %zu",
                       DK_MAX_LOCAL_LINKS, config->link_count);
    for (size_t i = 0; i < config->link_count; i++)
        links[i] = NULL;
    DK_TRY(dk_link_capacity_validate(config->capacity));
    dk_local_worker *started = calloc(1, sizeof *started);
    if (!started)
        return dk_fail_memory();
    started->lifeline = started->proc_folder = -1;

    descriptors theirs = {0};
    dk_status status = make_links(config, started, &theirs, links);
    if (status == DK_OK)
        status = launch(config, started, &theirs);
    for (size_t i = 0; i < theirs.count; i++)
        close(theirs.fds[i]);
    if (status == DK_OK) {
        *worker = started;
        return DK_OK;
    }
    for (size_t i = 0; i < config->link_count; i++) {
        dk_link_close(links[i]);
        links[i] = NULL;
    }
    dk_local_stop(started);
    return status;
}

dk_status dk_local_greet(dk_link *link, dk_timeout timeout) {
    const dk_deadline deadline = dk_deadline_after(timeout);
    return dk_link_greet(link, &deadline);
}

const char *dk_local_confinement_gap(const dk_local_worker *worker) {
    return worker->gap;
}

void dk_local_stop(dk_local_worker *worker) {
    if (!worker)
        return;
    /* If the host program has reaped it, the number may be another process's by now. */
    siginfo_t info;
    if (worker->pid > 0 &&
        waitid(P_PID, (id_t)worker->pid, &info, WEXITED | WNOHANG | WNOWAIT) == 0) {
        (void)kill(-worker->pid, SIGKILL);
        (void)kill(worker->pid, SIGKILL);
        while (waitpid(worker->pid, NULL, 0) < 0 && errno == EINTR)
            continue;
    }
    if (worker->lifeline >= 0)
        close(worker->lifeline);
    if (worker->proc_folder >= 0)
        close(worker->proc_folder);
    if (worker->cache_folder[0])
        dk_remove_folder(worker->cache_folder);
    free(worker);
}
