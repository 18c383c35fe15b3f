/* The two files in a --link-dir that carry one link's shares and replies. The trusted side makes
 * them, the worker opens them, and both remove their names before any share is written. Only
 * a kill before that leaves files, which hold no share. Links in the folder are not followed. */
#ifndef DK_WIRE_LINK_DIR_H
#define DK_WIRE_LINK_DIR_H

#include "wire/link_setup.h"

#define DK_LINK_NAME_BYTES 16

typedef struct dk_link_files {
    const char *folder;
    /* Random. Each side also writes it at the start of its file, to prove that they share memory.
     */
    uint8_t name[DK_LINK_NAME_BYTES];
    dk_region request, reply;
    int request_fd, reply_fd; /* kept by the worker only; else -1 */
    size_t reserved;          /* bytes of the reply file */
} dk_link_files;

#define DK_NO_LINK_FILES ((dk_link_files){.request_fd = -1, .reply_fd = -1})

/* The trusted side's end, with both regions guarded. It uses only calls that Gramine's
 * untrusted_shm mounts have. Remove and close the files whatever the result. */
DK_MUST_USE dk_status dk_link_files_create(const char *folder, dk_link_capacity capacity,
                                           dk_link_files *files);
/* Whether the worker has written the name. */
bool dk_link_files_answered(const dk_link_files *files);
void dk_link_files_remove(const dk_link_files *files);

/* The worker's end, which removes the names. Close the files whatever the result. */
DK_MUST_USE dk_status dk_link_files_open(const char *folder, const uint8_t *name,
                                         dk_link_files *files);
/* Fails where reading and writing so many bytes would raise SIGBUS in the worker. */
DK_MUST_USE dk_status dk_link_files_reserve(dk_link_files *files, dk_link_capacity needed);

/* Unmaps the regions that are still in `files`. */
void dk_link_files_close(dk_link_files *files);

#endif
