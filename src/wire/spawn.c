#include "wire/spawn.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <libgen.h>
#include <link.h>
#include <linux/capability.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"

#define WORKER_PROGRAM "darknight-worker"
#define MAX_FDS (DK_FIRST_LINK_FD + DK_FDS_PER_LINK * DK_MAX_LOCAL_LINKS + 1)
#define MAX_VARIABLES 64
#define HELPER_SECONDS 30
#define HELPER_PAUSE_MICROSECONDS 5000

static const char *const passed_variables[] = {
    "LD_LIBRARY_PATH=", "DARKNIGHT_ISA=",        "DNNL_MAX_CPU_ISA=",     "ONEDNN_MAX_CPU_ISA=",
    "ASAN_OPTIONS=",    "UBSAN_OPTIONS=",        "CUDA_VISIBLE_DEVICES=", "CUDA_DEVICE_ORDER=",
    "OCL_ICD_",         "ROCR_VISIBLE_DEVICES=", "RUSTICL_ENABLE=",       "POCL_DEVICES=",
};
static const char *const cache_variables[] = {"HOME", "TMPDIR", "XDG_CACHE_HOME"};
static const char exec_step[] = "start";

/* All that the child needs, made beforehand: it shares our memory and must not allocate. */
typedef struct child_plan {
    const char *const *arguments;
    const char *variables[MAX_VARIABLES + 1];
    char cache_settings[DK_COUNT(cache_variables)][PATH_MAX + 16];
    char path_setting[PATH_MAX + 32];
    char script[PATH_MAX]; /* if not empty, the program is started by this name */
    int fds[MAX_FDS];      /* the last one is the program */
    int fd_count;
    bool unconfined;
    dk_file_rules rules;
    struct sock_fprog filter;
    const char *volatile failed_step;
    volatile int failed_errno;
} child_plan;

bool dk_worker_inherits(const char *variable) {
    for (size_t i = 0; i < DK_COUNT(passed_variables); i++)
        if (strncmp(variable, passed_variables[i], strlen(passed_variables[i])) == 0)
            return true;
    return false;
}

static void plan_environment(child_plan *plan, const dk_needs *needs) {
    const char *cache_folder = needs->cache_folder;
    size_t count = 0;
    /* A spinning thread would take a core from the trusted side. */
    plan->variables[count++] = "OMP_WAIT_POLICY=passive";
    const char *name = needs->wrapped ? strrchr(needs->wrapped, '/') : NULL;
    (void)snprintf(plan->path_setting, sizeof plan->path_setting, "PATH=%.*s%s/usr/bin:/bin",
                   name ? (int)(name - needs->wrapped) : 0, name ? needs->wrapped : "",
                   name ? ":" : "");
    plan->variables[count++] = plan->path_setting;
    for (size_t i = 0; cache_folder && i < DK_COUNT(cache_variables); i++) {
        (void)snprintf(plan->cache_settings[i], sizeof plan->cache_settings[i], "%s=%s",
                       cache_variables[i], cache_folder);
        plan->variables[count++] = plan->cache_settings[i];
    }
    for (char **entry = environ; entry && *entry && count < MAX_VARIABLES; entry++)
        if (dk_worker_inherits(*entry))
            plan->variables[count++] = *entry;
}

static bool arrange_descriptors(child_plan *plan) {
    const int count = plan->fd_count;
    int spare[MAX_FDS];
    for (int i = 0; i < count; i++) {
        spare[i] = plan->fds[i] < count ? fcntl(plan->fds[i], F_DUPFD, count) : plan->fds[i];
        if (spare[i] < 0)
            return false;
    }
    for (int i = 0; i < count; i++)
        if (dup3(spare[i], i, i == count - 1 ? O_CLOEXEC : 0) < 0)
            return false;
    if (syscall(SYS_close_range, count, ~0U, 0) == 0)
        return true;
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) != 0)
        return false;
    for (rlim_t fd = (rlim_t)count; fd < limit.rlim_max; fd++)
        close((int)fd);
    return true;
}

/* With no_new_privs set, not even root gets them back from exec. */
static bool drop_capabilities(void) {
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {{0}};
    return syscall(SYS_capset, &header, none) == 0;
}

static void reset_signals(void) {
    const struct sigaction standard = {.sa_handler = SIG_DFL};
    for (int number = 1; number < NSIG; number++)
        (void)sigaction(number, &standard, NULL);
    sigset_t none;
    sigemptyset(&none);
    (void)sigprocmask(SIG_SETMASK, &none, NULL);
}

/* Returns only on failure, with the step that failed. */
static const char *become_worker(child_plan *plan) {
    if (setpgid(0, 0) != 0 || chdir("/") != 0 || setrlimit(RLIMIT_CORE, &(struct rlimit){0}) != 0)
        return "detach";
    reset_signals();
    /* So that waking a worker does not preempt the thread that is waking the others. */
    (void)sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0});
    if (!plan->unconfined && (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 ||
                              !dk_file_rules_impose(&plan->rules) || !drop_capabilities()))
        return "confine";
    if (!arrange_descriptors(plan))
        return "connect";
    if (plan->filter.len && prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &plan->filter, 0, 0) != 0)
        return "confine";
    /* An interpreter opens its script by name. */
    if (plan->script[0])
        (void)syscall(SYS_execve, plan->script, plan->arguments, plan->variables);
    else
        (void)syscall(SYS_execveat, plan->fd_count - 1, "", plan->arguments, plan->variables,
                      AT_EMPTY_PATH);
    return exec_step;
}

static __attribute__((noinline, noreturn)) void run_child(child_plan *plan) {
    plan->failed_step = become_worker(plan);
    plan->failed_errno = errno;
    _exit(127);
}

/* After fork, each page of this process would fault again on its next write. */
static __attribute__((noinline)) pid_t start_child(child_plan *plan) {
    const pid_t pid = vfork(); /* NOLINT(clang-analyzer-security.insecureAPI.vfork) */
    if (pid == 0)
        run_child(plan); /* NOLINT(clang-analyzer-unix.Vfork) */
    return pid;
}

static bool is_script(const char *program) {
    char start[2] = "";
    const int fd = open(program, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    if (fd < 0)
        return false;
    const bool found = read(fd, start, 2) == 2 && start[0] == '#' && start[1] == '!';
    close(fd);
    return found;
}

/* The program exists, so exec's errno is often about some other file. */
static dk_status explain_exec(const char *program, int cause) {
    struct stat info;
    const char *reason = strerror(cause);
    if (stat(program, &info) == 0 && !S_ISREG(info.st_mode))
        reason = "it is not a file; give --worker-program the program itself";
    else if (access(program, X_OK) != 0)
        reason = "it is not executable; use chmod +x, on a file system without noexec";
    else if (is_script(program))
        reason = "its interpreter is missing or outside /bin and /usr/bin, where a confined worker "
                 "cannot run it; change its first line";
    else if (cause == ENOEXEC)
        reason = "it is not a program for this machine; give --worker-program one that is";
    else if (cause == ENOENT || cause == EACCES)
        reason = "its dynamic loader is missing or outside /lib and /usr/lib, or only root's "
                 "privileges can run it; build it on this system, and let its user run it";
    return dk_fail(DK_ERR_SYSTEM, "cannot start %s: %s", program, reason);
}

static dk_status carry_out(child_plan *plan, const char *program, pid_t *pid) {
    if (prctl(PR_SET_DUMPABLE, 0, 0, 0, 0) != 0)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot shield this process from its workers");
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    const pid_t child = start_child(plan);
    const int cause = errno;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (child > 0 && !plan->failed_step) {
        *pid = child;
        return DK_OK;
    }
    while (child > 0 && waitpid(child, NULL, 0) < 0 && errno == EINTR)
        continue;
    if (child > 0 && plan->failed_step == exec_step)
        return explain_exec(program, plan->failed_errno);
    errno = child < 0 ? cause : plan->failed_errno;
    return dk_fail_errno(DK_ERR_SYSTEM, "cannot %s %s", child < 0 ? "start" : plan->failed_step,
                         program);
}

void dk_run_helper(const char *const *arguments) {
    const int nothing = open("/dev/null", O_RDWR | O_CLOEXEC);
    if (nothing < 0)
        return;
    child_plan plan = {.arguments = arguments,
                       .fds = {nothing, nothing, nothing, nothing},
                       .fd_count = 4,
                       .unconfined = true};
    (void)snprintf(plan.script, sizeof plan.script, "%s", arguments[0]);
    pid_t pid = 0;
    const bool started = carry_out(&plan, arguments[0], &pid) == DK_OK;
    close(nothing);
    const double late = dk_wall_seconds() + HELPER_SECONDS;
    while (started && waitpid(pid, NULL, WNOHANG) == 0 && dk_wall_seconds() < late)
        (void)usleep(HELPER_PAUSE_MICROSECONDS);
}

static const char *describe_gap(const child_plan *plan) {
    if (plan->rules.ruleset < 0 && !plan->filter.len)
        return "this kernel offers neither Landlock nor seccomp, so a worker can read your files "
               "and other workers' shares, and use the network";
    if (plan->rules.ruleset < 0)
        return "this kernel does not offer Landlock, so a worker can read your files and other "
               "workers' shares";
    if (!plan->filter.len)
        return "this kernel does not offer seccomp, so a worker can use the network and talk to "
               "other workers";
    return NULL;
}

dk_status dk_spawn(const dk_launch *launch, pid_t *pid, const char **gap) {
    child_plan plan = {.arguments = launch->arguments, .fd_count = (int)launch->fd_count + 1};
    const int program = open(launch->needs.program, O_PATH | O_CLOEXEC);
    if (program < 0)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot start %s", launch->needs.program);
    memcpy(plan.fds, launch->fds, launch->fd_count * sizeof *plan.fds);
    plan.fds[launch->fd_count] = program;
    dk_needs needs = launch->needs;
    char wrapped[PATH_MAX] = "";
    if (is_script(needs.program) && realpath(needs.program, plan.script))
        needs.wrapped = dk_find_worker_program(wrapped) == DK_OK ? wrapped : "";
    plan_environment(&plan, &needs);
    if (needs.driver)
        dk_make_nvidia_nodes(needs.root);

    dk_status status = dk_file_rules_prepare(&needs, &plan.rules);
    if (status == DK_OK)
        status = dk_call_filter_prepare(&plan.rules, &plan.filter);
    if (status == DK_OK)
        status = carry_out(&plan, launch->needs.program, pid);
    *gap = describe_gap(&plan);
    free(plan.filter.filter);
    if (plan.rules.ruleset >= 0)
        close(plan.rules.ruleset);
    close(program);
    return status;
}

static bool holds_worker(const char *folder, size_t length, const char *below, char *path) {
    const int written =
        snprintf(path, PATH_MAX, "%.*s%s/" WORKER_PROGRAM, (int)length, folder, below);
    return folder[0] == '/' && written < PATH_MAX && access(path, X_OK) == 0;
}

dk_status dk_find_worker_program(char path[PATH_MAX]) {
    Dl_info info;
    struct link_map *object = NULL;
    const bool in_library =
        dladdr1(passed_variables, &info, (void **)&object, RTLD_DL_LINKMAP) && object->l_name[0];
    char own[PATH_MAX];
    if (realpath(in_library ? object->l_name : "/proc/self/exe", own)) {
        const char *folder = dirname(own);
        if (holds_worker(folder, strlen(folder), "", path) ||
            holds_worker(folder, strlen(folder), "/../bin", path))
            return DK_OK;
    }
    for (const char *rest = getenv("PATH"); rest && *rest;) {
        const size_t length = strcspn(rest, ":");
        if (holds_worker(rest, length, "", path))
            return DK_OK;
        rest += length + (rest[length] == ':');
    }
    return dk_fail(DK_ERR_SYSTEM,
                   "cannot find " WORKER_PROGRAM "; put it beside darknight or on the PATH");
}

static int remove_entry(const char *path, const struct stat *info, int kind, struct FTW *walk) {
    (void)info, (void)kind, (void)walk;
    (void)remove(path);
    return 0;
}

void dk_remove_folder(const char *path) {
    (void)nftw(path, remove_entry, 16, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
}
