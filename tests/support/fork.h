#ifndef DK_TESTS_FORK_H
#define DK_TESTS_FORK_H

#include <unistd.h>

#include "support/unit.h"

/* Forks. The child is killed if it hangs. */
pid_t fork_child(void);
/* The child's exit status; fails the test if a signal ended it. */
int wait_for_child(pid_t child);

/* Makes the call in a child, which must be refused for being a fork. */
#define assert_refused_after_fork(call)                                                            \
    do {                                                                                           \
        const pid_t forked = fork_child();                                                         \
        if (forked == 0)                                                                           \
            _exit((call) != DK_ERR_PRIVACY || !strstr(dk_last_error(), "fork"));                   \
        require(wait_for_child(forked) == 0);                                                      \
    } while (0)

#endif
