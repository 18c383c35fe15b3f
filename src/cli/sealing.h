/* The trusted side of a run on sealed data: its key, what it refuses, and its sealed outputs. */
#ifndef DK_CLI_SEALING_H
#define DK_CLI_SEALING_H

#include "cli/outputs.h"

typedef struct dk_sealing {
    const char *key_path, *offer_path, *quotes;
    bool offered;        /* a key was made just now, so the command has nothing to work on yet */
    const dk_seal *seal; /* NULL in a run on plain data */
    dk_seal storage;
    char key_file[PATH_MAX]; /* which no output may replace; empty in a run on plain data */
} dk_sealing;

// clang-format off
#define DK_SEAL_KEY_FLAG(path)                                                                     \
    {"seal-key", "FILE", "our key for sealed data (default: ~/.config/darknight/seal.key)", &(path)}
#define DK_SEALING_FLAGS(sealing)                                                                  \
    DK_SEAL_KEY_FLAG((sealing).key_path),                                                          \
    {"offer", "FILE", "in a TEE that has no such key yet: make it, attest it in FILE, and stop",   \
     &(sealing).offer_path},                                                                       \
    {"quotes", "DIR", "where --offer gets its quote (default: Gramine's or configfs-tsm's folder)",\
     &(sealing).quotes}
// clang-format on

/* `given`, or else the default, which must exist. */
DK_MUST_USE dk_status dk_seal_key_find(const char *given, char path[PATH_MAX]);

/* For the owner. `from` is the trusted side's .pub file, or data that was sealed to it. */
DK_MUST_USE dk_status dk_agree_with_sender(const char *key_path, const char *from, dk_seal *seal);

/* For the owner: carries a checkpoint that `from` wrote over to another trusted side. */
DK_MUST_USE dk_status dk_reseal_checkpoint(const char *path, const char *key_path, const char *from,
                                           const dk_seal *to, dk_output *output);

/* The run is sealed if a key is named or any of `paths` is sealed; their entries but the first may
 * be NULL. End `sealing` whatever the result. */
DK_MUST_USE dk_status dk_sealing_begin(dk_sealing *sealing, const char *const *paths, size_t count,
                                       const dk_options *options);
void dk_sealing_end(dk_sealing *sealing);

/* dk_outputs_open; in a sealed run, each output is sealed for the data's owner. */
DK_MUST_USE dk_status dk_sealing_open_outputs(const dk_sealing *sealing, dk_named_output *outputs,
                                              size_t count);

#endif
