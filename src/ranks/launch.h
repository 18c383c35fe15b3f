/* What mpirun has made of this process. */
#ifndef DK_RANKS_LAUNCH_H
#define DK_RANKS_LAUNCH_H

#include "base/status.h"
#include "ranks/carrier.h"

typedef struct dk_rank_place {
    size_t rank, count;
    bool launched;
} dk_rank_place;

/* From the launcher's variables; rank 0 of 1 if there are none. */
DK_MUST_USE dk_status dk_launch_place(dk_rank_place *place);

/* If the process is bound to fewer than `wanted` cores, gives it all those of its launcher. Call
 * before starting threads. */
void dk_launch_unbind(size_t wanted);

/* Loads the MPI module and opens its carrier, which lasts as long as the process. */
DK_MUST_USE dk_status dk_launch_connect(dk_rank_place place, dk_carrier **carrier);

#endif
