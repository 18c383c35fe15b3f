#include "scheme/scratch.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/memory.h"

void *dk_scratch_get(dk_scratch *scratch, size_t bytes) {
    bytes += DK_ALIGNMENT;
    if (bytes > scratch->bytes) {
        dk_scratch_release(scratch);
        scratch->memory = dk_alloc(1, bytes);
        scratch->bytes = scratch->memory ? bytes : 0;
        if (scratch->memory)
            memset(scratch->memory, 0, bytes);
    }
    return scratch->memory;
}

void dk_scratch_release(dk_scratch *scratch) {
    dk_free_secret(scratch->memory, scratch->bytes);
    *scratch = (dk_scratch){0};
}

dk_status dk_scratch_file(const char *folder, char chosen[PATH_MAX], int *fd) {
    if (!folder)
        folder = getenv("TMPDIR");
    (void)snprintf(chosen, PATH_MAX, "%s", folder && *folder ? folder : "/var/tmp");
    char path[PATH_MAX + 32];
    (void)snprintf(path, sizeof path, "%s/darknight-XXXXXX", chosen);
    *fd = mkostemp(path, O_CLOEXEC);
    if (*fd < 0)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot make a file in %s (see --scratch)", chosen);
    unlink(path);
    return DK_OK;
}
