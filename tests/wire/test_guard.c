#include <fcntl.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "support/unit.h"
#include "wire/link_setup.h"

#define BYTES 65536
#define HANDLED 42

static dk_region map_truncated(bool guarded) {
    dk_region region;
    const int fd = open(scratch("file").text, O_RDWR | O_CREAT, 0600);
    if (fd < 0 || ftruncate(fd, BYTES) != 0 || dk_region_map(fd, BYTES, true, &region) != DK_OK ||
        ftruncate(fd, 0) != 0 ||
        (guarded && dk_guard_new(region.at, BYTES, &region.guard) != DK_OK))
        _exit(EXIT_FAILURE);
    close(fd);
    return region;
}

static void leave(int number) {
    (void)number;
    _exit(HANDLED);
}

/* How a new process ends that faults in a guarded region, and then perhaps in another. */
static int ending(void (*earlier_handler)(int), bool faults_elsewhere) {
    (void)scratch("file"); /* made here, so that it is removed */
    const pid_t child = fork();
    require(child >= 0);
    if (child == 0) {
        (void)setrlimit(RLIMIT_CORE, &(struct rlimit){0});
        (void)signal(SIGBUS, earlier_handler);
        const dk_region first = map_truncated(true), second = map_truncated(true);
        volatile char *last = (char *)first.at + BYTES - 1;
        if (dk_guard_is_lost(first.guard) || *last != 0 || !dk_guard_is_lost(first.guard) ||
            dk_guard_is_lost(second.guard))
            _exit(EXIT_FAILURE);
        if (faults_elsewhere)
            *(volatile char *)map_truncated(false).at = 1;
        _exit(EXIT_SUCCESS);
    }
    int status = 0;
    require(waitpid(child, &status, 0) == child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}

static void only_guarded_faults_are_survived(void **state) {
    (void)state;
    assert_int_equal(ending(SIG_DFL, false), EXIT_SUCCESS);
    assert_int_equal(ending(leave, false), EXIT_SUCCESS);
    assert_int_equal(ending(SIG_DFL, true), -SIGBUS);
    assert_int_equal(ending(leave, true), HANDLED);
}

int main(void) {
    const struct CMUnitTest tests[] = {cmocka_unit_test(only_guarded_faults_are_survived)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
