/* Splits this process's CPU time among the phases of base/phase.h, by sampling it. */
#ifndef DK_CLI_PROFILE_H
#define DK_CLI_PROFILE_H

#include <jansson.h>

#include "base/status.h"

DK_MUST_USE dk_status dk_profile_start(void);

/* Notes the memory in use, less mapped files and what is shared with workers. One call at a time.
 */
void dk_profile_note_memory(void);

/* Returns "peak_memory_bytes", "sampled_seconds" and "cpu_shares", the "timed_cpu_seconds" and
 * "timed_wall_seconds" since the start, and the part of them that was "backward". NULL when memory
 * runs out. */
json_t *dk_profile_stop(void);

/* The keys of "cpu_shares". */
extern const char *const dk_phase_names[];

#endif
