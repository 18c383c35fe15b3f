#include "support/fork.h"

#include <signal.h>
#include <sys/wait.h>

#define HANG_SECONDS 120

pid_t fork_child(void) {
    const pid_t child = fork();
    require(child >= 0);
    if (child == 0) {
        (void)signal(SIGSEGV, SIG_DFL); /* cmocka would run the remaining tests in the child */
        alarm(HANG_SECONDS);
    }
    return child;
}

int wait_for_child(pid_t child) {
    int status = 0;
    require(waitpid(child, &status, 0) == child && WIFEXITED(status));
    return WEXITSTATUS(status);
}
