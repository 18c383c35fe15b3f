/* Saves the shares that one worker receives, as FOLDER/NNNNNN.npy in order: uint32 or
 * float32. A weight-gradient call saves the output gradients, and then the inputs unless they were
 * kept. Weights are not saved. */
#ifndef DK_WIRE_RECORD_H
#define DK_WIRE_RECORD_H

#include "base/conv.h"

typedef struct dk_recorder dk_recorder;

/* Numbering goes on after the files already in the folder. */
DK_MUST_USE dk_status dk_recorder_open(const char *folder, dk_recorder **recorder);
void dk_recorder_close(dk_recorder *recorder);

/* One file of shape [items, in_h, in_w, in_c]. Safe from several threads. */
DK_MUST_USE dk_status dk_recorder_save(dk_recorder *recorder, const dk_conv *conv,
                                       dk_numbers numbers, const void *shares, size_t items);

#endif
