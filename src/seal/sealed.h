/* Sealed files: a header, then chunks under AES-256-GCM. seal/chunks.h gives the format. */
#ifndef DK_SEAL_SEALED_H
#define DK_SEAL_SEALED_H

#include "base/file.h"
#include "seal/seal.h"

#define DK_SEALED_MAGIC "darknight-seal\r\n"

/* The owner seals the first two, and the trusted side the others. */
typedef enum dk_sealed_kind {
    DK_SEALED_DATASET = 1,
    DK_SEALED_INPUTS = 2,
    DK_SEALED_RESULT = 3,
    DK_SEALED_CHECKPOINT = 4
} dk_sealed_kind;

static inline bool dk_comes_from_owner(dk_sealed_kind kind) {
    return kind == DK_SEALED_DATASET || kind == DK_SEALED_INPUTS;
}

/* Seals all that dk_output_write is given from now on. Nothing may have been written yet. */
DK_MUST_USE dk_status dk_seal_output(const dk_seal *seal, dk_sealed_kind kind, dk_output *output);

/* Whether `path` is a readable file that starts as a sealed one does. */
bool dk_is_sealed(const char *path);

/* What a file claims to be. Nothing of it is proven until the file has been opened. */
DK_MUST_USE dk_status dk_sealed_peek(const char *path, dk_sealed_kind *kind, dk_parties *parties);

typedef struct dk_sealed dk_sealed;

/* Checks the whole file, so that damage shows before any work is done. */
DK_MUST_USE dk_status dk_sealed_open(const char *path, const dk_seal *seal, dk_sealed_kind kind,
                                     dk_sealed **sealed);
void dk_sealed_close(dk_sealed *sealed);

/* Of the content. */
size_t dk_sealed_size(const dk_sealed *sealed);
const char *dk_sealed_path(const dk_sealed *sealed);

/* Checks again each chunk that it reads, for the file may have changed since it was opened. Any
 * threads may call this at the same time. */
DK_MUST_USE dk_status dk_sealed_read(const dk_sealed *sealed, size_t offset, void *bytes,
                                     size_t count);

typedef void dk_sealed_block_fn(void *user, size_t offset, const uint8_t *block, size_t bytes);

/* Writes the whole content to `output`, in blocks of a mebibyte. `watch` may be NULL, or else sees
 * each block once it is written. */
DK_MUST_USE dk_status dk_sealed_copy(const dk_sealed *sealed, dk_output *output,
                                     dk_sealed_block_fn *watch, void *user);

#endif
