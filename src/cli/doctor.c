/* darknight doctor. Devices are examined by darknight-worker, so no driver enters this process. */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "cli/arguments.h"
#include "cli/command.h"
#include "cli/doctor.h"
#include "wire/spawn.h"

#define PROBE_SECONDS 300
#define MAX_DEVICES 64
#define EXIT_NO_DEVICE 2
#define WORKER_PREFIX "darknight-worker: "

typedef enum verdict { WORKS, ABSENT, BROKEN } verdict;

typedef struct finding {
    verdict verdict;
    char text[4096];
} finding;

/* Keeps the end of what comes. Returns false if time runs out first. */
static bool read_to_end(int fd, char *text, size_t capacity) {
    const double deadline = dk_wall_seconds() + PROBE_SECONDS;
    size_t length = 0;
    while (dk_wall_seconds() < deadline) {
        if (poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, 1000) <= 0)
            continue;
        if (length == capacity - 1) {
            length /= 2;
            memmove(text, text + capacity - 1 - length, length + 1);
        }
        const ssize_t count = read(fd, text + length, capacity - 1 - length);
        if (count <= 0)
            return true;
        length += (size_t)count;
        text[length] = '\0';
    }
    return false;
}

/* Drivers print too, before and after. Without a line of the worker's, the last one is kept. */
static void keep_workers_line(char *text, const char *device) {
    const char *last = "", *own = NULL;
    char *rest = NULL;
    for (char *line = strtok_r(text, "\n", &rest); line; line = strtok_r(NULL, "\n", &rest)) {
        last = line;
        if (strncmp(line, WORKER_PREFIX, strlen(WORKER_PREFIX)) == 0)
            own = line + strlen(WORKER_PREFIX);
        else if (strncmp(line, device, strcspn(device, ":")) == 0)
            own = line;
    }
    const char *kept = own ? own : last;
    memmove(text, kept, strlen(kept) + 1);
    dk_text_make_printable(text);
}

/* Returns 0 or an errno. */
static int start_probe(const char *program, const char *device, int output, pid_t *pid) {
    const char *arguments[] = {program, "--probe", "--device", device, NULL};
    posix_spawn_file_actions_t actions;
    int error = posix_spawn_file_actions_init(&actions);
    if (error)
        return error;
    for (int fd = STDOUT_FILENO; !error && fd <= STDERR_FILENO; fd++)
        error = posix_spawn_file_actions_adddup2(&actions, output, fd);
    if (!error)
        error = posix_spawn(pid, program, &actions, NULL, (char *const *)arguments, environ);
    posix_spawn_file_actions_destroy(&actions);
    return error;
}

static dk_status probe(const char *program, const char *device, finding *found) {
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot start %s", program);
    pid_t pid = 0;
    const int error = start_probe(program, device, ends[1], &pid);
    close(ends[1]);
    *found = (finding){.verdict = BROKEN};
    const bool finished = !error && read_to_end(ends[0], found->text, sizeof found->text);
    close(ends[0]);
    if (error) {
        errno = error;
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot start %s", program);
    }
    if (!finished)
        (void)kill(pid, SIGKILL);
    int ending = 0;
    while (waitpid(pid, &ending, 0) < 0)
        if (errno != EINTR)
            return dk_fail_errno(DK_ERR_SYSTEM, "cannot wait for %s", program);
    keep_workers_line(found->text, device);
    if (!finished)
        (void)snprintf(found->text, sizeof found->text, "no answer in %d s", PROBE_SECONDS);
    else if (WIFSIGNALED(ending))
        (void)snprintf(found->text, sizeof found->text,
                       "the worker crashed (%s); update the driver", strsignal(WTERMSIG(ending)));
    else if (WEXITSTATUS(ending) == EXIT_SUCCESS)
        found->verdict = WORKS;
    else if (WEXITSTATUS(ending) == EXIT_NO_DEVICE)
        found->verdict = ABSENT;
    return DK_OK;
}

/* Prints all that it finds, unless the device is absent. */
static dk_status examine_device(const char *program, const char *device, finding *found) {
    (void)fflush(stdout);
    DK_TRY(probe(program, device, found));
    if (found->verdict == BROKEN)
        printf("  %s: FAILED: %s\n", device, found->text);
    if (found->verdict != WORKS)
        return DK_OK;
    printf("  %s\n", found->text);
    (void)fflush(stdout);
    if (dk_doctor_try_inference(device) != DK_OK) {
        found->verdict = BROKEN;
        printf("    private inference: FAILED: %s\n"
               "    Only this test confines the worker. If the driver cannot start so, run "
               "'darknight-worker --listen',\n    and report this with the output of 'strace -f -Z "
               "darknight doctor --device %s'.\n",
               dk_last_error(), device);
    }
    return DK_OK;
}

static dk_status list_devices(const char *program, const char *kind, int *broken) {
    /* A driver that crashes does so for every number, and never says that one is absent. */
    for (int index = 0, broken_in_a_row = 0; index < MAX_DEVICES && broken_in_a_row < 2; index++) {
        char device[32];
        (void)snprintf(device, sizeof device, "%s:%d", kind, index);
        finding found;
        DK_TRY(examine_device(program, device, &found));
        if (found.verdict == ABSENT) {
            if (index == 0)
                printf("  %s: none: %s\n", kind, found.text);
            break;
        }
        broken_in_a_row = found.verdict == BROKEN ? broken_in_a_row + 1 : 0;
        *broken += found.verdict == BROKEN;
    }
    return DK_OK;
}

static dk_status examine_machine(const char *only_device) {
    static const char *const kinds[] = {"cpu", "opencl", "cuda"};
    dk_doctor_describe_machine();
    char program[PATH_MAX];
    DK_TRY(dk_find_worker_program(program));
    puts("Worker devices");
    int broken = 0;
    if (only_device) {
        finding found;
        DK_TRY(examine_device(program, only_device, &found));
        if (found.verdict == ABSENT)
            return dk_fail(DK_ERR_USAGE, "%s", found.text);
        broken = found.verdict == BROKEN;
    }
    for (size_t i = 0; !only_device && i < DK_COUNT(kinds); i++)
        DK_TRY(list_devices(program, kinds[i], &broken));
    (void)fflush(stdout);
    return broken ? dk_fail(DK_ERR_SYSTEM, "a device marked FAILED takes no work") : DK_OK;
}

dk_status dk_command_doctor(int argc, char **argv) {
    const char *device = NULL;
    const dk_flag flags[] = {
        {"device", "D", "examine only cpu, opencl[:N] or cuda[:N] (default: all)", &device}};
    const dk_syntax syntax = {
        .operands = "",
        .about = "Describes this machine for a bug report. Tests and times each device, and runs a "
                 "private inference on it through a confined worker. Exits with 1 if a device "
                 "fails.",
        .flags = flags,
        .flag_count = DK_COUNT(flags),
    };
    dk_arguments arguments;
    const dk_status status = dk_arguments_parse(&syntax, argc, argv, &arguments);
    const bool helped = arguments.helped;
    dk_arguments_free(&arguments);
    return status != DK_OK || helped ? status : examine_machine(device);
}
