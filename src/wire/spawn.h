/* Starts a program in confinement. */
#ifndef DK_WIRE_SPAWN_H
#define DK_WIRE_SPAWN_H

#include <limits.h>
#include <sys/types.h>

#include "wire/confine.h"

/* A local worker's standard input is a pipe that closes when the trusted side ends. After the
 * standard streams come three descriptors a link: its socket, request memory and reply memory. */
#define DK_FIRST_LINK_FD 3
#define DK_FDS_PER_LINK 3
#define DK_MAX_LOCAL_LINKS 256

typedef struct dk_launch {
    dk_needs needs;
    const char *const *arguments;
    const int *fds; /* become its descriptors 0, 1, 2 and so on; it gets no other */
    size_t fd_count;
} dk_launch;

/* `gap` is as dk_local_confinement_gap. The child leads a new process group. */
DK_MUST_USE dk_status dk_spawn(const dk_launch *launch, pid_t *pid, const char **gap);

/* Runs a program of the system unconfined, with no descriptor or variable of ours, and waits for it
 * for a limited time. Whoever needs its work reports a failure. */
void dk_run_helper(const char *const *arguments);

/* Whether a local worker is given this NAME=VALUE of our environment. */
bool dk_worker_inherits(const char *variable);

DK_MUST_USE dk_status dk_find_worker_program(char path[PATH_MAX]);

/* Removes what it can of a folder and all in it, following no link. */
void dk_remove_folder(const char *path);

#endif
