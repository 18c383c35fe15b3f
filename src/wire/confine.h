/* What a local worker may touch. It is imposed before the worker's program starts, so it holds
 * whatever that program is, and for every thread and child of a driver. */
#ifndef DK_WIRE_CONFINE_H
#define DK_WIRE_CONFINE_H

#include <linux/filter.h>
#include <stdbool.h>

#include "base/status.h"

typedef struct dk_needs {
    const char *program;
    const char *record_folder, *cache_folder; /* each may be NULL */
    bool driver;                              /* a GPU's, which needs more than a CPU worker does */
    const char *root; /* what precedes the paths of NVIDIA's helper and nodes: "" but in tests */
    /* Set if the program is a script: the worker that it is expected to start, or "". */
    const char *wrapped;
} dk_needs;

typedef struct dk_file_rules {
    int ruleset;         /* Landlock's, or -1 if the kernel has none */
    bool scopes_signals; /* the worker can signal only itself */
    bool starts_programs, driver;
} dk_file_rules;

/* 0 if the kernel has none. */
long dk_landlock_version(void);

/* Makes those that are missing, if NVIDIA's driver is installed. Comes before the rules. */
void dk_make_nvidia_nodes(const char *root);

DK_MUST_USE dk_status dk_file_rules_prepare(const dk_needs *needs, dk_file_rules *rules);
/* Only makes system calls, so it is safe between vfork and exec. Sets errno if it fails. */
bool dk_file_rules_impose(const dk_file_rules *rules);

/* A seccomp program; free its `filter`. It is empty if the kernel has no seccomp. */
DK_MUST_USE dk_status dk_call_filter_prepare(const dk_file_rules *rules,
                                             struct sock_fprog *program);

#endif
