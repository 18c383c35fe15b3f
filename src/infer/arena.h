/* Gives the values of a graph their places in a context's memory. */
#ifndef DK_INFER_ARENA_H
#define DK_INFER_ARENA_H

#include "infer/schedule.h"

/* Sets the chains of the placed steps, the homes' offsets and the arena's size. `last_use` has the
 * last step that reads each root value, and is changed. `scratch` has an int for each value. */
void dk_lay_out_arena(dk_schedule *schedule, int *last_use, int *scratch);

#endif
